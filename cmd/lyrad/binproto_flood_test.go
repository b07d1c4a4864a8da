package main_test

import (
	"bytes"
	"encoding/binary"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/hashicorp/yamux"

	"github.com/lyra-mq/lyra/binproto/client"
	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

const (
	binprotoLarge = 15 << 20
	binprotoHello = "ANB\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x00"
)

func binprotoCapped(t *testing.T) *agenttest.Agent {
	a := startCapped(t)
	a.Want(200, "POST", "/mailbox/full", `{"max_messages":0}`)
	return a
}

// binprotoStream is the first stream of a new connection to the native port.
func binprotoStream(t *testing.T, a *agenttest.Agent) net.Conn {
	config := yamux.DefaultConfig()
	config.LogOutput, config.ConnectionWriteTimeout = io.Discard, agenttest.Patience
	session, err := yamux.Client(agenttest.Dial(t, a.NativePort), config)
	noError(t, err)
	t.Cleanup(func() { _ = session.Close() })
	stream, err := session.Open()
	noError(t, err)
	return stream
}

// binprotoRefused sends a request, and reads until the reply holds want, or
// says that the agent was too busy for it.
func binprotoRefused(t *testing.T, conn net.Conn, want string, request ...[]byte) {
	go func() { _, _ = (*net.Buffers)(&request).WriteTo(conn) }()
	var got string
	for b := make([]byte, 1024); !strings.Contains(got, want) && !strings.Contains(got, "busy"); {
		n, err := conn.Read(b)
		if got += string(b[:n]); err != nil {
			t.Errorf("got %q, %v; want %q", got, err, want)
			return
		}
	}
}

func binprotoLength(start string, n int) []byte {
	return binary.BigEndian.AppendUint32([]byte(start), uint32(n))
}

func binprotoStillServes(t *testing.T, a *agenttest.Agent) {
	c := nativeDial(t, a, client.Options{})
	noError(t, c.Declare(t.Context(), "small", client.Settings{}))
	_, err := c.Put(t.Context(), "small", client.Message{Body: []byte("still here")})
	noError(t, err)
	_, err = c.Take(t.Context(), "small", 0)
	noError(t, err)
	t.Logf("peak memory: %d MiB", a.Memory("VmHWM")>>20)
}

func TestBinprotoAFloodOfRequestsFitsUnderAMemoryCap(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	a := binprotoCapped(t)
	large := make([]byte, binprotoLarge)
	const put, putStart = "\x25\x00\x00\x00\x01", "\x82\xa4Name\xa4full\xa8Messages"
	framed := func(start, rest []byte) [][]byte {
		return [][]byte{binprotoLength(put, len(start)+len(rest)), start, rest}
	}
	var clients sync.WaitGroup
	for _, flood := range []struct {
		clients  int
		taskFlux bool
		want     string
		request  [][]byte
	}{
		{40, false, "mailbox full", framed(binprotoLength(putStart+"\x91\x81\xa4body\xc6", len(large)), large)},
		{40, false, "mailbox full", [][]byte{binprotoLength("\x09\x82\xa4Name\xa4full\xa7Message\x81\xa4body\xc6", len(large)), large}},
		{4, false, "nest", framed(nil, bytes.Repeat([]byte{0x91}, len(large)))},
		{2, false, "-max-batch-messages", framed(binprotoLength(putStart+"\xdd", len(large)), bytes.Repeat([]byte{0x80}, len(large)))},
		{4, false, "too large", [][]byte{binprotoLength(put, 1<<31-1)}},
		{4, false, "-max-message-bytes", [][]byte{binprotoLength("\x09\x81\xa7Message\x81\xa4body\xc6", 1<<31-1)}},
		{80, true, "kcp", [][]byte{binprotoLength(binprotoHello+"CE\x04full"+pairZeroKey, len(large)), large, []byte("K")}},
		{4, true, "bytes long", [][]byte{binprotoLength(binprotoHello+"CE\x04full"+pairZeroKey, 1<<31-1)}},
	} {
		for range flood.clients {
			var conn net.Conn
			if flood.taskFlux {
				conn = agenttest.Dial(t, a.TaskFluxPort)
			} else {
				conn = binprotoStream(t, a)
			}
			clients.Go(func() { binprotoRefused(t, conn, flood.want, slices.Clone(flood.request)...) })
		}
	}
	clients.Wait()
	binprotoStillServes(t, a)
}

func TestBinprotoClientsThatNeverReadFitUnderAMemoryCap(t *testing.T) {
	const clients = 100
	a := binprotoCapped(t)
	c := nativeDial(t, a, client.Options{})
	noError(t, c.Declare(t.Context(), "large", client.Settings{}))
	_, err := c.Put(t.Context(), "large", client.Message{Body: make([]byte, binprotoLarge)})
	noError(t, err)
	const take = "\x83\xa4Name\xa5large\xa4Wait\xa21m\xa5Lease\xa20s" // so that all get the one message
	for range clients {
		_, err := binprotoStream(t, a).Write(append(binprotoLength("\x26\x00\x00\x00\x01", len(take)), take...))
		noError(t, err)
	}
	agenttest.Eventually(t, "each has the message, or waits for room", func() bool {
		return agenttest.Get[struct{ Totals struct{ Takes int } }](a, "/mailbox/large/stats").Totals.Takes >= clients
	})
	binprotoStillServes(t, a)
}
