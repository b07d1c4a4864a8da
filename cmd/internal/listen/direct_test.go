package listen

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"time"
)

func directPair(t *testing.T) (server, client *directConn) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = listener.Close() }()
	wrap := func(tcp *net.TCPConn, err error) *directConn {
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = tcp.Close() })
		c := new(directConn)
		c.init(tcp)
		return c
	}
	client = wrap(net.DialTCP("tcp", nil, listener.Addr().(*net.TCPAddr)))
	return wrap(listener.AcceptTCP()), client
}

func TestDirectWritesArriveWholeThroughASmallBuffer(t *testing.T) {
	server, client := directPair(t)
	_ = server.SetWriteBuffer(4 << 10) // so that a write has to wait in its middle
	want := make([]byte, 60_000)
	_, _ = rand.Read(want)
	go func() {
		if n, err := server.Write(want); n != len(want) || err != nil {
			t.Errorf("wrote %d bytes, %v", n, err)
		}
		_ = server.Close()
	}()
	if got, err := io.ReadAll(client); !bytes.Equal(got, want) || err != nil {
		t.Errorf("read %d bytes, %v", len(got), err)
	}
}

// net/http and the front ends tell these errors apart.
func TestDirectCallsFailAsPackageNetsDo(t *testing.T) {
	server, client := directPair(t)
	read := func(when string, want error) {
		t.Helper()
		_, err := server.Read(make([]byte, 1))
		if op, ok := errors.AsType[*net.OpError](err); !ok || op.Op != "read" || want != nil && !errors.Is(err, want) {
			t.Errorf("%s: %v", when, err)
		}
	}
	_ = server.SetReadDeadline(time.Now())
	read("after the deadline", os.ErrDeadlineExceeded)
	_ = server.SetReadDeadline(time.Time{})
	_ = client.SetLinger(0)
	_ = client.Close()
	read("after a reset", nil)
	_ = server.Close()
	read("after a close", net.ErrClosed)
}
