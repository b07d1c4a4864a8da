package mailbox

import (
	"math"
	"time"
)

// Time is a reading of the agent's clock, in nanoseconds. That clock never
// runs backwards, and does not follow the wall clock's jumps.
type Time int64

// Never is later than every other Time.
const Never Time = math.MaxInt64

// Add returns t+d. A sum that would overflow is the last Time before Never.
func (t Time) Add(d time.Duration) Time {
	if d > 0 && t >= Never-Time(d) {
		return Never - 1
	}
	return t + Time(d)
}
