package store

import (
	"bytes"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

const (
	sweepAfter = 5 * time.Second
	sweepSlack = 32 << 20
	// A sweep goes in slices of this size, so it needs little free space and
	// never holds up other compactions for long.
	sweepSlice = 64 << 20
)

// sweeper gives the disk back. Pebble compacts when writes push it to, so the
// tables of a backlog that has drained would stay until the next one. A sweep
// runs only when half of what it reads is garbage, which bounds its cost.
type sweeper struct {
	live      atomic.Int64
	scheduled atomic.Bool

	mu      sync.Mutex
	timer   *time.Timer
	cancel  context.CancelFunc
	stopped bool
	running sync.Mutex
	other   int64 // what the last sweep left that is not messages
}

// Account tells the store that the Size of all messages has changed by delta.
func (s *Store) Account(delta int64) { s.sweeper.live.Add(delta) }

// schedule is called after each commit, so an idle store has no timer.
func (w *sweeper) schedule(s *Store) {
	if w.scheduled.Swap(true) {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.stopped {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	w.cancel = cancel
	w.timer = time.AfterFunc(sweepAfter, func() {
		defer cancel()
		w.running.Lock()
		defer w.running.Unlock()
		if ctx.Err() != nil {
			return
		}
		if err := s.sweep(ctx); err != nil && ctx.Err() == nil {
			s.Fail(err)
		}
	})
}

func (w *sweeper) stop() {
	w.mu.Lock()
	w.stopped = true
	if w.timer != nil {
		w.timer.Stop()
		w.cancel()
	}
	w.mu.Unlock()
	w.running.Lock() // waits for a sweep that has begun
	defer w.running.Unlock()
}

func (s *Store) sweep(ctx context.Context) error {
	w := &s.sweeper
	live := w.live.Load()
	if s.tableBytes() <= 2*(live+w.other)+sweepSlack {
		w.scheduled.Store(false)
		return nil
	}
	ends, err := s.sliceEnds()
	if err != nil {
		return err
	}
	start := []byte{0}
	for _, end := range ends {
		if free, known := s.FreeDisk(); known && int64(free) < min(w.live.Load(), 2*sweepSlice) {
			break // to run out of space would be fatal
		}
		if err := s.db.Compact(ctx, start, end, false); err != nil {
			return err
		}
		start = end
	}
	other, err := s.db.EstimateDiskUsage([]byte{tablePrefix}, []byte{0xff})
	w.other = int64(other)
	// Look once more: what was deleted during the sweep scheduled nothing.
	w.scheduled.Store(false)
	if w.live.Load() < live {
		w.schedule(s)
	}
	return err
}

func (s *Store) tableBytes() int64 { return s.db.Metrics().Total().TablesSize }

// sliceEnds returns ascending keys that part the tables into slices. The last is above every key.
func (s *Store) sliceEnds() (ends [][]byte, err error) {
	levels, err := s.db.SSTables()
	tables := slices.Concat(levels...)
	slices.SortFunc(tables, func(a, b pebble.SSTableInfo) int { return bytes.Compare(a.Largest.UserKey, b.Largest.UserKey) })
	size := uint64(0)
	for _, table := range tables {
		if size += table.Size; size >= sweepSlice {
			ends, size = append(ends, table.Largest.UserKey), 0
		}
	}
	return append(slices.CompactFunc(ends, bytes.Equal), []byte{0xff}), err
}
