package selector

import (
	"time"

	"golang.org/x/sys/unix"
)

// threadClock returns a clock of the processor time that the calling thread has
// used. Any thread can read it.
func threadClock() func() time.Duration {
	const perThread, scheduled = 4, 2 // as pthread_getcpuclockid builds the ID
	id := int32(^unix.Gettid()<<3 | perThread | scheduled)
	return func() time.Duration {
		var used unix.Timespec
		if unix.ClockGettime(id, &used) != nil { // a sandbox may lack such clocks
			return wallClock()
		}
		return time.Duration(used.Nano())
	}
}
