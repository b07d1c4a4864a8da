package store

import (
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/lyra-mq/lyra/mailbox"
)

// The free space is read again after this much time, or this many bytes.
const (
	floorStaleAfter = 100 * time.Millisecond
	floorStaleBytes = 1 << 20
)

// diskFloor tracks the free space. It keeps puts from filling the disk, because a failed write is fatal.
type diskFloor struct {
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
