package listen

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// maxDirect is the largest buffer for a direct call, which keeps the call short.
const maxDirect = 64 << 10

// directConn reads and writes a socket without telling Go's scheduler. The socket never
// blocks, but a write wakes its reader, which may then take the core. The scheduler would
// mistake that for a blocked call and wake another thread, for most replies on a busy host.
type directConn struct {
	*net.TCPConn
	in, out directCall
}

func (c *directConn) init(tcp *net.TCPConn) {
	c.TCPConn = tcp
	raw, _ := tcp.SyscallConn() // It fails only for a nil connection.
	c.in.init("read", unix.SYS_RECVFROM, 0, raw.Read)
	c.out.init("write", unix.SYS_SENDTO, unix.MSG_NOSIGNAL, raw.Write)
}

func (c *directConn) Read(p []byte) (int, error) {
	if len(p) == 0 || len(p) > maxDirect {
		return c.TCPConn.Read(p)
	}
	n, err := c.in.run(c.TCPConn, p)
	if n == 0 && err == nil {
		err = io.EOF
	}
	return n, err
}

func (c *directConn) Write(p []byte) (int, error) {
	if len(p) == 0 || len(p) > maxDirect {
		return c.TCPConn.Write(p)
	}
	return c.out.run(c.TCPConn, p)
}

// directCall is one direction of a socket. Its fields spare each call a closure.
type directCall struct {
	name        string
	trap, flags uintptr
	// whenReady calls try until that returns true, and waits for the socket in between.
	whenReady func(try func(fd uintptr) bool) error
	tryFunc   func(fd uintptr) bool

	mu     sync.Mutex
	buffer []byte
	moved  int
	errno  syscall.Errno
}

func (d *directCall) init(name string, trap, flags uintptr, whenReady func(func(uintptr) bool) error) {
	d.name, d.trap, d.flags, d.whenReady, d.tryFunc = name, trap, flags, whenReady, d.try
}

// run fails with the errors that package net would give.
func (d *directCall) run(conn net.Conn, p []byte) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.buffer, d.moved, d.errno = p, 0, 0
	err := errors.Unwrap(d.whenReady(d.tryFunc))
	if d.buffer = nil; err == nil && d.errno != 0 {
		err = os.NewSyscallError(d.name, d.errno)
	}
	if err != nil {
		err = &net.OpError{Op: d.name, Net: "tcp", Source: conn.LocalAddr(), Addr: conn.RemoteAddr(), Err: err}
	}
	return d.moved, err
}

// try reports whether the call is over: a read with its first bytes, and a write with its last.
func (d *directCall) try(fd uintptr) bool {
	for {
		rest := d.buffer[d.moved:]
		n, _, errno := unix.RawSyscall6(d.trap, fd, uintptr(unsafe.Pointer(&rest[0])), uintptr(len(rest)), d.flags, 0, 0)
		switch errno {
		case unix.EINTR:
		case unix.EAGAIN:
			return false
		case 0:
			if d.moved += int(n); d.trap == unix.SYS_RECVFROM || d.moved == len(d.buffer) {
				return true
			}
		default:
			d.errno = errno
			return true
		}
	}
}
