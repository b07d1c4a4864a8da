package exchange

import (
	"math"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

// Schedule is when a message is due, and its count of tries: see routing.Schedule.
type Schedule struct{ Mature, Delay, Tries *float64 }

// lastMature is the start of the year 2200 in Unix milliseconds, well within the agent's clock.
const lastMature = 7_258_118_400_000

// Apply checks the schedule, and writes it into a message that is not yet shared.
func (s Schedule) Apply(m *mailbox.Message) error {
	within := func(n, limit float64) bool { return n >= 0 && n <= limit } // false of NaN
	if n := s.Tries; n != nil {
		if !within(*n, math.MaxInt32) || *n != math.Trunc(*n) {
			return mailbox.ErrInvalid.With("tries must be a whole number from 0 to %d, not %v", math.MaxInt32, *n)
		}
		m.Tries = uint32(*n)
	}
	if n := s.Delay; n != nil {
		if !within(*n, math.MaxInt32) {
			return mailbox.ErrInvalid.With("delay must be from 0 to %d seconds, not %v", math.MaxInt32, *n)
		}
		m.NotBefore = time.Now().Add(time.Duration(*n * float64(time.Second)))
	}
	if n := s.Mature; n != nil {
		millis := *n
		if millis <= 1e11 {
			millis *= 1000
		}
		if !within(millis, lastMature) {
			return mailbox.ErrInvalid.With("mature must be a Unix time in seconds or milliseconds, from 1970 to 2200, not %v", *n)
		}
		m.NotBefore = time.UnixMilli(int64(math.Round(millis)))
	}
	return nil
}
