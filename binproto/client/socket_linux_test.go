package client

import (
	"net"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

func TestTheKernelGivesUpASilentAgentWithinAMinute(t *testing.T) {
	c, err := Dial(t.Context(), os.Getenv("LYRA_ADDRESS"), Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = c.Close() }()
	raw, err := c.state.Load().conn.socket.(*net.TCPConn).SyscallConn()
	if err != nil {
		t.Fatal(err)
	}
	option := func(level, name int) (value int) {
		if failure := raw.Control(func(fd uintptr) { value, err = unix.GetsockoptInt(int(fd), level, name) }); failure != nil || err != nil {
			t.Fatal(failure, err)
		}
		return value
	}
	if ms := option(unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT); ms == 0 || ms > 60_000 {
		t.Errorf("TCP_USER_TIMEOUT is %d ms", ms)
	}
	idle := option(unix.IPPROTO_TCP, unix.TCP_KEEPIDLE) + option(unix.IPPROTO_TCP, unix.TCP_KEEPINTVL)*option(unix.IPPROTO_TCP, unix.TCP_KEEPCNT)
	if option(unix.SOL_SOCKET, unix.SO_KEEPALIVE) == 0 || idle > 60 {
		t.Errorf("keep-alive is off, or takes %d s", idle)
	}
}
