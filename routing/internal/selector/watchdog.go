package selector

import (
	"runtime"
	"sync"
	"time"

	"github.com/dop251/goja"
)

const (
	timeLimit = 100 * time.Millisecond
	tick      = timeLimit / 10
)

// watchdog interrupts a selector that runs too long. An interrupt changes where a
// message goes, so a busy machine must not cause one: the selector is charged only
// for its own thread's time, and for a bounded part of any one gap between checks.
type watchdog struct {
	mu      sync.Mutex
	engine  *goja.Runtime // nil once stopped
	timer   *time.Timer
	clock   func() time.Duration
	reading time.Duration
	left    time.Duration
}

// watch ties the calling goroutine to its thread, until it calls stop.
func watch(engine *goja.Runtime) *watchdog {
	runtime.LockOSThread()
	w := &watchdog{engine: engine, clock: threadClock()}
	w.allow(timeLimit)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.timer = time.AfterFunc(tick, w.tick)
	return w
}

func (w *watchdog) tick() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.engine == nil {
		return
	}
	if w.charge(); w.left > 0 {
		w.timer.Reset(tick)
	} else {
		w.engine.Interrupt(nil)
	}
}

func (w *watchdog) charge() {
	now := w.clock()
	w.left -= min(now-w.reading, 3*tick)
	w.reading = now
}

// allow sets the time that is left, and returns how much there was.
func (w *watchdog) allow(d time.Duration) (before time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.charge()
	before, w.left = w.left, d
	return before
}

func (w *watchdog) stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.timer.Stop()
	w.engine.ClearInterrupt()
	w.engine = nil
	runtime.UnlockOSThread()
}

var epoch = time.Now()

func wallClock() time.Duration { return time.Since(epoch) }
