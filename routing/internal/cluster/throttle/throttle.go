// Package throttle is a rate-limited log, for warnings that another host can cause at will.
package throttle

import (
	"log/slog"
	"sync"
	"time"
)

// interval is the least time between two warnings with the same message.
const interval = 30 * time.Second

// Log is safe for concurrent use.
type Log struct {
	log  *slog.Logger
	mu   sync.Mutex
	last map[string]time.Time
}

// New returns a Log that writes to log.
func New(log *slog.Logger) *Log { return &Log{log: log, last: map[string]time.Time{}} }

// Warn logs a message, which must be a constant, unless it was logged a moment ago.
func (l *Log) Warn(message string, args ...any) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.last[message]) > interval {
		l.last[message] = time.Now()
		l.log.Warn(message, args...)
	}
}
