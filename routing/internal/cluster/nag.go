package cluster

import (
	"log/slog"
	"sync"
	"time"
)

// nag logs a warning that outsiders can cause, at most once in a while.
type nag struct {
	log  *slog.Logger
	mu   sync.Mutex
	last map[string]time.Time
}

func newNag(log *slog.Logger) *nag { return &nag{log: log, last: map[string]time.Time{}} }

func (n *nag) warn(message string, args ...any) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if time.Since(n.last[message]) > 30*time.Second {
		n.last[message] = time.Now()
		n.log.Warn(message, args...)
	}
}
