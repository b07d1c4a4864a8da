package listen

import (
	"time"

	"golang.org/x/sys/unix"
)

// control calls f with the socket's descriptor, unless it is closed.
func (c *conn) control(f func(fd int)) {
	if raw, err := c.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { f(int(fd)) })
	}
}

// PeerClosed reports whether the peer's last byte has come, read or not. In doubt
// it has. Front ends look for this method where writing a message acks it.
func (c *conn) PeerClosed() bool {
	open := false
	c.control(func(fd int) {
		events, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0)
		open = events == 0 && err == nil
	})
	return !open
}

// setUserTimeout bounds the time for which sent data may go unacknowledged.
// Zero is the system's default, about a quarter of an hour.
func (c *conn) setUserTimeout(d time.Duration) {
	c.control(func(fd int) {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(d.Milliseconds()))
	})
}

func (c *conn) state() (s socketState) {
	c.control(func(fd int) {
		if info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
			s = socketState{
				// A peer that is short of memory can also refuse data that is in flight.
				blocked:     info.Notsent_bytes > 0 && (info.Unacked == 0 || info.Retransmits > 0),
				transferred: info.Bytes_acked + info.Bytes_received,
				silence:     time.Duration(info.Last_ack_recv) * time.Millisecond,
			}
		}
	})
	return s
}

// AckNow acknowledges what has arrived, for a front end that has read part of a
// request. A client with Nagle's algorithm holds the rest back until then.
func (c *conn) AckNow() {
	c.control(func(fd int) { _ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_QUICKACK, 1) })
}
