package link

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// pipe returns a link, and the raw connection at its other end.
func pipe(t *testing.T) (*Conn, net.Conn) {
	near, far := net.Pipe()
	conn := New(near)
	t.Cleanup(func() {
		conn.Close()
		_ = far.Close()
	})
	return conn, far
}

// If this fails, agents of earlier releases cannot read the frames.
func TestGoldenFrames(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, far := pipe(t)
		for _, kind := range []Kind{Hello, Status, Raft, Request, Reply, SnapshotStart, SnapshotRecords, SnapshotEnd} {
			conn.Send(kind, nil)
		}
		SendValue(conn, Outcome, &struct{ Error string }{"no"})
		const want = "\x00\x00\x00\x00\x01\x00\x00\x00\x00\x02\x00\x00\x00\x00\x03\x00\x00\x00\x00\x04" +
			"\x00\x00\x00\x00\x05\x00\x00\x00\x00\x06\x00\x00\x00\x00\x07\x00\x00\x00\x00\x08" +
			"\x00\x00\x00\x0a\x09\x81\xa5Error\xa2no" +
			"\x00\x00\x00\x00\x00" // a ping
		got := make([]byte, len(want))
		if _, err := io.ReadFull(far, got); err != nil || string(got) != want {
			t.Errorf("got %q, %v", got, err)
		}
	})
}

func TestFramesOfAnySizeArriveInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sender, far := pipe(t)
		receiver := New(far)
		defer receiver.Close()
		sizes := []int{0, 1, bufferBytes, trustedLen, trustedLen + stallBytes + 1, 2}
		for i, size := range sizes {
			sender.Send(Kind(100+i), bytes.Repeat([]byte{byte(i)}, size))
		}
		for i, size := range sizes {
			if kind, payload, err := receiver.Read(); err != nil || kind != Kind(100+i) || !bytes.Equal(payload, bytes.Repeat([]byte{byte(i)}, size)) {
				t.Fatalf("frame %d: kind %d, %d bytes, %v", i, kind, len(payload), err)
			}
		}
		if err := sender.Drain(0); err != nil || sender.Backlog() != 0 {
			t.Errorf("%d bytes are left, %v", sender.Backlog(), err)
		}
	})
}

func TestPingsKeepAnIdleLinkUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		receiver, far := pipe(t)
		sender := New(far)
		defer sender.Close()
		go func() { _, _, _ = sender.Read() }()
		time.AfterFunc(2*stallLimit, func() { sender.Send(Status, nil) })
		if kind, _, err := receiver.Read(); kind != Status || err != nil {
			t.Errorf("got %d, %v", kind, err)
		}
	})
}

func TestASilentLinkFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, _ := pipe(t)
		start := time.Now()
		if _, _, err := conn.Read(); !errors.Is(err, os.ErrDeadlineExceeded) || time.Since(start) != silenceLimit {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
	})
}

func TestALinkThatIsNotReadIsClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, far := pipe(t)
		defer New(far).Close() // which pings, and reads nothing
		start := time.Now()
		conn.Send(Request, []byte("waiting"))
		if _, _, err := conn.Read(); err == nil || time.Since(start) != stallLimit {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
		conn.Send(Request, []byte("dropped"))
		if synctest.Wait(); conn.Backlog() != 0 || !errors.Is(conn.Drain(0), net.ErrClosed) {
			t.Errorf("%d bytes wait", conn.Backlog())
		}
	})
}

func TestALargeFrameMayTakeLongerThanTheStallLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, far := pipe(t)
		conn.Send(Raft, make([]byte, 4*stallBytes))
		for range 4 {
			time.Sleep(stallLimit / 2)
			if _, err := io.CopyN(io.Discard, far, stallBytes); err != nil {
				t.Fatal(err)
			}
		}
	})
}

// allocated returns the bytes that were taken from the heap while f ran.
func allocated(f func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestAFalseLengthTakesNoMemory(t *testing.T) {
	conn := New(&replay{stream: bytes.NewReader([]byte("\x40\x00\x00\x00\x03short"))})
	defer conn.Close()
	var err error
	if n := allocated(func() { _, _, err = conn.Read() }); !errors.Is(err, io.ErrUnexpectedEOF) || n > 2*trustedLen {
		t.Errorf("a frame took %d bytes, with the error %v", n, err)
	}
}

// zeros is a stream without end.
type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

func TestAFrameOverItsLimitIsRefusedUnread(t *testing.T) {
	for _, header := range []string{"\x00\x10\x00\x01\x00", "\x00\x10\x00\x01\x01", "\x00\x10\x00\x01\x02", "\x40\x00\x00\x01\x03", "\xff\xff\xff\xff\x63"} {
		conn := New(&replay{stream: io.MultiReader(strings.NewReader(header), io.LimitReader(zeros{}, 8<<20))})
		var err error
		if n := allocated(func() { _, _, err = conn.Read() }); !errors.Is(err, ErrTooLong) || n >= 1<<20 {
			t.Errorf("%+q took %d bytes, with the error %v", header, n, err)
		}
		conn.Close()
	}
}

func TestAFrameOverItsLimitIsNotSent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, far := pipe(t)
		conn.Send(Status, make([]byte, maxShortLen+1))
		if n, err := far.Read(make([]byte, 1)); n > 0 || !errors.Is(err, io.EOF) {
			t.Errorf("got %d bytes, %v", n, err)
		}
	})
}

// replay is a connection that delivers a stream, and drops what it is sent.
type replay struct {
	net.Conn
	stream io.Reader
}

func (r *replay) Read(p []byte) (int, error)     { return r.stream.Read(p) }
func (*replay) Write(p []byte) (int, error)      { return len(p), nil }
func (*replay) SetReadDeadline(time.Time) error  { return nil }
func (*replay) SetWriteDeadline(time.Time) error { return nil }
func (*replay) Close() error                     { return nil }

func frame(kind Kind, payload string) []byte {
	b, _ := appendFrame(nil, kind, func(b []byte) []byte { return append(b, payload...) })
	return b
}

// FuzzRead requires that the frames that are read are in the stream, in their order.
func FuzzRead(f *testing.F) {
	f.Add(slices.Concat(frame(Hello, "payload"), frame(ping, ""), frame(Raft, "")))
	f.Fuzz(func(t *testing.T, stream []byte) {
		for reader := bytes.NewReader(stream); ; {
			kind, payload, err := readFrame(reader)
			if err != nil {
				return
			}
			read := stream[:len(stream)-reader.Len()]
			if !bytes.HasSuffix(read, frame(kind, string(payload))) || kind == ping {
				t.Fatalf("%q does not end with the frame %d, %q", read, kind, payload)
			}
		}
	})
}
