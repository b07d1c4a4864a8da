package agentapi

import (
	"time"

	"golang.org/x/sys/windows"
)

// limitRetransmission ends a connection whose data stays unacknowledged for this long.
func limitRetransmission(fd uintptr, limit time.Duration) error {
	return windows.SetsockoptInt(windows.Handle(fd), windows.IPPROTO_TCP, windows.TCP_MAXRT, int(limit.Seconds()))
}
