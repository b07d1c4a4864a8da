package store

import (
	"sync"

	"github.com/cockroachdb/pebble/v2"
)

// unsyncedKey holds the number of the last batch that was written without a sync.
const unsyncedKey = "yw"

// unsyncedWrites numbers the batches that are not commits. One at the end of a log has
// no commit behind it there, so without a number of its own its loss would not show.
type unsyncedWrites struct {
	mu   sync.Mutex // keeps the numbers in the order of the log
	last uint64
}

// applyUnsynced writes a batch with the next number, and does not wait for a sync.
func (s *Store) applyUnsynced(b *Batch) error {
	w := &s.unsynced
	w.mu.Lock()
	defer w.mu.Unlock()
	w.last++
	b.setNumber([]byte(unsyncedKey), w.last)
	return s.db.Apply(b.writes, pebble.NoSync)
}
