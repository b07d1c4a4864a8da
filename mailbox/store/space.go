package store

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/lyra-mq/lyra/mailbox"
)

// The free space is read again after this much time, or this many bytes.
const (
	floorStaleAfter = 100 * time.Millisecond
	floorStaleBytes = 1 << 20
)

// floor keeps puts from filling the disk, because a failed write is fatal.
type floor struct {
	mu      sync.Mutex
	free    uint64
	staleAt mailbox.Time
	spent   uint64 // since free was read
}

// FreeDisk is the number of bytes left on the store's file system, if it says.
func (s *Store) FreeDisk() (uint64, bool) {
	usage, err := s.opts.FS.GetDiskUsage(s.opts.Dir)
	return usage.AvailBytes, err == nil
}

// CheckRoom returns ErrDiskFull if a put of this size would go below MinFreeDisk.
func (s *Store) CheckRoom(now mailbox.Time, bytes int) error {
	f := &s.floor
	f.mu.Lock()
	defer f.mu.Unlock()
	if now >= f.staleAt || f.spent >= floorStaleBytes {
		free, known := s.FreeDisk()
		if !known {
			return nil
		}
		f.free, f.staleAt, f.spent = free, now.Add(floorStaleAfter), 0
	}
	if floor := s.opts.MinFreeDisk; f.free < floor || f.free-floor < f.spent+uint64(bytes) {
		return mailbox.ErrDiskFull.With("%s is free, and -min-free-disk keeps %s; takes and acks still work",
			humanize.IBytes(f.free), humanize.IBytes(floor))
	}
	f.spent += uint64(bytes)
	return nil
}

const (
	sweepAfter = 5 * time.Second
	sweepSlack = 32 << 20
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
	free, known := s.FreeDisk()
	if s.tableBytes() <= 2*(live+w.other)+sweepSlack || known && free < uint64(live) {
		w.scheduled.Store(false)
		return nil
	}
	if err := s.db.Compact(ctx, []byte{0}, []byte{0xff}, false); err != nil {
		return err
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
