package store

import (
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"

	"github.com/lyra-mq/lyra/mailbox/store/internal/dbfile"
)

const (
	// A message that is put and acked within one memtable never reaches a table.
	memTableBytes = 4 << 20
	// Pebble counts its memtables against the cache.
	cacheBytes = 3*memTableBytes + 2<<20
)

func (s *Store) pebbleOptions() *pebble.Options {
	opts := &pebble.Options{
		FS:                          logFS{s.opts.FS, s},
		FormatMajorVersion:          dbfile.PebbleFormat,
		Logger:                      pebbleLog{s},
		MaxOpenFiles:                s.opts.MaxOpenFiles,
		CacheSize:                   cacheBytes,
		MemTableSize:                memTableBytes,
		MemTableStopWritesThreshold: 4,
		// A stall would hold up acks too, so it comes late, and a sweep does not take the only slot.
		CompactionConcurrencyRange: func() (int, int) { return 1, 2 },
		L0StopWritesThreshold:      64,
		// This is a compaction after about 8 flushes. Many of their messages have been acked by then, and are not rewritten.
		L0CompactionThreshold: 16,
		EventListener: &pebble.EventListener{
			BackgroundError: func(err error) {
				if !errors.Is(err, pebble.ErrCancelledCompaction) {
					s.Fail(err)
				}
			},
			DataCorruption: func(info pebble.DataCorruptionInfo) { s.Fail(damaged("%s: %v", info.Path, info.Details)) },
		},
	}
	opts.TargetFileSizes[0] = memTableBytes
	opts.Levels[0].BlockSize = 32 << 10 // reads are mostly in order
	opts.Levels[0].Compression = func() *sstable.CompressionProfile { return sstable.SnappyCompression }
	// Reads go to the head of a queue, which is about to be deleted: compacting for them is waste.
	opts.Experimental.ReadSamplingMultiplier = -1
	// An ingested table is then always in the manifest, and never only in a log, where
	// a backup and a salvage would not look for it.
	opts.Experimental.DisableIngestAsFlushable = func() bool { return true }
	return opts
}

type pebbleLog struct{ store *Store }

func (l pebbleLog) Infof(format string, args ...any) {
	l.store.opts.Log.Debug("pebble", "said", fmt.Sprintf(format, args...))
}

func (l pebbleLog) Errorf(format string, args ...any) {
	l.store.opts.Log.Error("pebble", "said", fmt.Sprintf(format, args...))
}

// Fatalf must not return: Pebble would go on as if the call had worked.
func (l pebbleLog) Fatalf(format string, args ...any) {
	l.store.Fail(fmt.Errorf(format, args...))
	select {}
}

// ErrDamaged marks errors that say that stored data is not as it was written.
var ErrDamaged = errors.New("damaged")

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}

// describe marks Pebble's own reports of damage as ours.
func describe(err error) error {
	if info := pebble.ExtractDataCorruptionInfo(err); info != nil {
		err = info.Details // The whole has a placeholder in its text.
	}
	if pebble.IsCorruptionError(err) {
		return damaged("%v", err)
	}
	return err
}
