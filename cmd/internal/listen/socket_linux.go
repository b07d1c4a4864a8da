package listen

import "golang.org/x/sys/unix"

// PeerClosed reports whether the peer's last byte has come, read or not. In doubt
// it has. Front ends look for this method where writing a message acks it.
func (c *counted) PeerClosed() bool {
	open := false
	if raw, err := c.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			events, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0)
			open = events == 0 && err == nil
		})
	}
	return !open
}
