package sockopt

import (
	"time"

	"golang.org/x/sys/unix"
)

// A connection works without these options, so a kernel that refuses them, as
// some sandboxes do, is no error.

func setUserTimeout(fd uintptr, limit time.Duration) {
	_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(limit.Milliseconds()))
}

func setQuickAck(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_QUICKACK, 1) }
