package lineproto

import (
	"log/slog"
	"sync"
	"time"
)

// Each kind of refusal is logged at most refusalBurst times in a refusalInterval.
const (
	refusalBurst    = 10
	refusalInterval = 10 * time.Second
)

// refusalLog logs refusals at a bounded rate, since a client can cause one with
// every line. Each kind has its own bound, so a flood of one hides no other.
type refusalLog struct {
	log *slog.Logger

	mu     sync.Mutex
	counts map[string]int // by kind, since start
	start  time.Time
}

// warn logs a refusal, unless there have been too many of its kind. kind is one of
// a fixed set of words.
func (l *refusalLog) warn(kind, message string, args ...any) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.start) >= refusalInterval {
		for kind, count := range l.counts {
			if count > refusalBurst {
				l.log.Warn("further line requests failed, and were not logged", "kind", kind, "suppressed", count-refusalBurst)
			}
		}
		l.counts, l.start = map[string]int{}, time.Now()
	}
	if l.counts[kind]++; l.counts[kind] <= refusalBurst {
		l.log.Warn(message, args...)
	}
}
