package main_test

import (
	"context"
	"io"
	"net"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lyra-mq/lyra/binproto/native"
	"github.com/lyra-mq/lyra/binproto/taskflux"
	"github.com/lyra-mq/lyra/lineproto"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing"
)

// watchedConn is a server's connection whose socket options are watched.
type watchedConn struct {
	net.Conn
	raw watchedSocket
}

func (c watchedConn) SyscallConn() (syscall.RawConn, error) { return c.raw, nil }

// watchedSocket reports a call that turns TCP_QUICKACK on. It turns the option off
// beforehand, as the kernel does during a conversation.
type watchedSocket struct {
	syscall.RawConn
	turnedOn func()
}

func (s watchedSocket) Control(f func(fd uintptr)) error {
	return s.RawConn.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_QUICKACK, 0)
		f(fd)
		if on, _ := unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_QUICKACK); on == 1 {
			s.turnedOn()
		}
	})
}

// A client with Nagle's algorithm sends nothing more until what it has sent is acknowledged.
func TestInputThatGetsNoReplyIsAcknowledgedAtOnce(t *testing.T) {
	succeeds := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	disk, err := store.Open(store.Options{Dir: t.TempDir()})
	succeeds(err)
	defer func() { succeeds(disk.Close()) }()
	router, err := routing.Start(routing.Config{Store: disk})
	succeeds(err)
	defer router.Close()
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	succeeds(err)
	defer func() { _ = listener.Close() }()

	const oneByteOnANewStream = "\x00\x00\x00\x01\x00\x00\x00\x01\x00\x00\x00\x01"
	for name, c := range map[string]struct {
		serve func(context.Context, net.Conn)
		input string
	}{
		"a TaskFlux marker":       {taskflux.NewServer(router, taskflux.DotNet, nil).ServeConn, "A"},
		"half a line":             {lineproto.NewServer(router, nil).ServeConn, "m publish"},
		"a line without a reply":  {lineproto.NewServer(router, nil).ServeConn, "m publish e x\n"},
		"a yamux header":          {native.NewServer(router, nil).ServeConn, oneByteOnANewStream},
		"a native request's type": {native.NewServer(router, nil).ServeConn, oneByteOnANewStream + "\x03"},
	} {
		peer, err := net.Dial("tcp", listener.Addr().String())
		succeeds(err)
		conn, err := listener.AcceptTCP()
		succeeds(err)
		raw, err := conn.SyscallConn()
		succeeds(err)
		_, err = io.WriteString(peer, c.input)
		succeeds(err)
		acknowledged := make(chan struct{})
		var serving sync.WaitGroup
		serving.Go(func() {
			c.serve(t.Context(), watchedConn{conn, watchedSocket{raw, sync.OnceFunc(func() { close(acknowledged) })}})
		})
		select {
		case <-acknowledged:
		case <-time.After(30 * time.Second):
			t.Errorf("%s was not acknowledged", name)
		}
		_ = peer.Close()
		serving.Wait()
		_ = conn.Close()
	}
}
