package lineproto

import (
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// quickAck has the kernel acknowledge now what a socket has received, instead of
// waiting 40 ms for a reply to carry that. A client with Nagle's algorithm sends
// nothing further in the meantime.
func quickAck(socket net.Conn) {
	tcp, ok := socket.(syscall.Conn)
	if !ok {
		return
	}
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_QUICKACK, 1) })
	}
}
