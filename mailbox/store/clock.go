package store

import (
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

// clock is the agent's own time, in which leases, delays and retention are
// measured and stored. While the agent runs it follows the monotonic clock, so
// a wall clock that jumps changes nothing. Every commit records both clocks,
// and the next run goes on from there by the wall time that has passed, or by
// none if the wall clock went back.
type clock struct {
	started time.Time
	base    mailbox.Time
	wall    func() time.Time // nil for the real one
}

func resumeClock(last commitRecord, wall func() time.Time) clock {
	c := clock{started: time.Now(), wall: wall}
	_, now := c.read()
	c.base = last.now.Add(max(now.Sub(time.Unix(0, last.wall)), 0))
	return c
}

func (c clock) read() (mailbox.Time, time.Time) {
	wall := time.Now()
	now := c.base.Add(wall.Sub(c.started))
	if c.wall != nil {
		wall = c.wall()
	}
	return now, wall
}

// Now reads the agent's clock and the wall clock together.
func (s *Store) Now() (mailbox.Time, time.Time) { return s.clock.read() }

// watchEvery is how long a jump of the wall clock can go unrecorded on an idle
// agent. A crash before it is recorded makes it count as time spent down.
const watchEvery = 5 * time.Second

// watchClock commits when the two clocks have drifted apart.
func (s *Store) watchClock() {
	offset := func() time.Duration {
		now, wall := s.Now()
		return time.Duration(wall.UnixNano() - int64(now))
	}
	stop, stopped, recorded := make(chan struct{}), make(chan struct{}), offset()
	s.stopWatch = func() {
		close(stop)
		<-stopped
	}
	go func() {
		defer close(stopped)
		for {
			select {
			case <-time.After(watchEvery):
			case <-stop:
				return
			}
			if current := offset(); (current - recorded).Abs() > time.Second {
				recorded = current
				s.Commit(s.NewBatch(), nil)
			}
		}
	}()
}
