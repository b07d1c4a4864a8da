package agentapi

import (
	"time"

	"golang.org/x/sys/unix"
)

// limitRetransmission ends a connection whose data stays unacknowledged for this long.
func limitRetransmission(fd uintptr, limit time.Duration) error {
	return unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_RXT_CONNDROPTIME, int(limit.Seconds()))
}
