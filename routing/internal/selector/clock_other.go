//go:build !linux

package selector

import "time"

// threadClock has only the wall clock to offer here.
func threadClock() func() time.Duration { return wallClock }
