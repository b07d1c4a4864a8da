// Package ratelog bounds the rate of log lines that a client can cause at will.
// It imports nothing of Lyra's.
package ratelog

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

// Each message is logged at most burst times in an interval.
const (
	burst    = 10
	interval = 10 * time.Second
)

// New returns a logger that passes lines on to log at a bounded rate for each
// message. The first line after some were left out has their number as "suppressed".
// Debug lines, whose messages need not be constants, all pass.
func New(log *slog.Logger) *slog.Logger {
	return slog.New(handler{log.Handler(), &limiter{windows: map[string]*window{}}})
}

type handler struct {
	slog.Handler
	limiter *limiter
}

func (h handler) Handle(ctx context.Context, r slog.Record) error {
	if r.Level > slog.LevelDebug {
		suppressed, allowed := h.limiter.allow(r.Message, r.Time)
		if !allowed {
			return nil
		}
		if suppressed > 0 {
			r.AddAttrs(slog.Int("suppressed", suppressed))
		}
	}
	return h.Handler.Handle(ctx, r)
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.Handler.WithAttrs(attrs), h.limiter}
}

func (h handler) WithGroup(name string) slog.Handler {
	return handler{h.Handler.WithGroup(name), h.limiter}
}

type limiter struct {
	mu      sync.Mutex
	windows map[string]*window // by message
}

// window counts one message's lines in the current interval, logged or not.
type window struct {
	start time.Time
	lines int
}

func (l *limiter) allow(message string, now time.Time) (suppressed int, allowed bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	w := l.windows[message]
	if w != nil && now.Sub(w.start) < interval {
		w.lines++
		return 0, w.lines <= burst
	}
	if w != nil {
		suppressed = max(w.lines-burst, 0)
	}
	l.windows[message] = &window{start: now, lines: 1}
	return suppressed, true
}
