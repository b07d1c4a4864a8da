package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/lyra-mq/lyra/mailbox/store/internal/dbfile"
)

// Salvaged is what Salvage found.
type Salvaged struct {
	// Report counts what the new directory holds, and lists the damage in the old one.
	Report
	// Losses has a line for each thing that a mailbox or the agent has lost.
	Losses []string
}

// Salvage fills the empty directory opts.Dir with all that can be read from a damaged
// one, to which it writes nothing. It fails and sets owners as Restore does.
//
// It copies records without regard to their kind, and then repairs what the
// missing ones leave unsound. In doubt it keeps a message that may have been acked.
func Salvage(damagedDir string, opts Options) (Salvaged, error) {
	opts = opts.withDefaults()
	from := &damagedStore{
		Store:  &Store{opts: Options{Dir: damagedDir, FS: opts.FS, Log: opts.Log}},
		merger: dbfile.Merger{FS: opts.FS}, lostPuts: map[uint64][]seqRange{}, lostAcks: map[string]bool{},
	}
	unlock, err := from.claim(opts.Dir)
	if err == nil {
		defer unlock()
		err = from.read()
	}
	if err != nil {
		return Salvaged{}, fmt.Errorf("data directory %s: %w", damagedDir, err)
	}
	to := &Store{opts: opts, format: formatVersion}
	s := &salvage{from: from, to: to, deleted: map[string]bool{}, reindexed: map[uint64]int{}}
	err = to.fillDirectory(func() error {
		if err := opts.FS.MkdirAll(to.path(dbDir), dirMode); err != nil {
			return err
		}
		if err := to.openWritable(); err != nil {
			return err
		}
		s.batch = to.NewBatch()
		for _, step := range []func() error{s.copyRecords, s.repairAgent, s.reindexContents, s.repairMailboxes, s.repairShards} {
			if err := step(); err != nil {
				return err
			}
			if err := s.apply(); err != nil {
				return err
			}
		}
		// The batches were no numbered commits, so a start must not find them in a log.
		return to.db.Flush()
	})
	return s.Salvaged, err
}

// claim checks that the damaged directory can be salvaged into another, and keeps agents out of it.
func (d *damagedStore) claim(target string) (unlock func(), err error) {
	d.format, err = readFormat(d.opts.FS, d.opts.Dir)
	switch {
	case errors.Is(err, ErrDamaged) || errors.Is(err, errNoFormat):
		d.note("%s is missing or unreadable", d.path(formatFile))
	case err != nil:
		return nil, err
	case d.format == 0:
		return nil, errNotDataDirectory
	}
	if d.opts.FS != vfs.Default {
		return func() {}, nil
	}
	if isWithin(target, d.opts.Dir) {
		return nil, errors.New("it must stay untouched, so give a -data-dir outside it")
	}
	lock, err := os.Open(d.path(lockFile))
	if errors.Is(err, fs.ErrNotExist) {
		return func() {}, nil
	} else if err != nil {
		return nil, err
	}
	if err := lockShared(lock); errors.Is(err, errLocked) {
		return nil, errors.Join(errors.New("it is locked by a running lyrad; stop that first"), lock.Close())
	} else if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return func() { _ = lock.Close() }, nil
}

// isWithin reports whether path, which need not exist, is dir or lies below it.
func isWithin(path, dir string) bool {
	outer, _ := os.Stat(dir)
	for path, _ = filepath.Abs(path); ; path = filepath.Dir(path) {
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			path = resolved
		}
		if info, err := os.Stat(path); err == nil && os.SameFile(info, outer) {
			return true
		}
		if path == filepath.Dir(path) {
			return false
		}
	}
}

// salvage is one run of Salvage.
type salvage struct {
	Salvaged
	from  *damagedStore
	to    *Store
	batch *Batch // of to
	// deleted has the keys that are known to be deleted, among those that might otherwise pass for lost.
	// A flushed log adds none, because a snapshot may have written the key again.
	deleted map[string]bool
	// reindexed counts the messages that got a new index record, by mailbox number.
	reindexed map[uint64]int
	// loggedStates says for each shard whether its state came from an unflushed log, and so from after all tables.
	loggedStates [Shards]bool
}

// apply writes the batch, without a sync, and begins another.
func (s *salvage) apply() error {
	if err := s.to.db.Apply(s.batch.writes, pebble.NoSync); err != nil {
		return err
	}
	s.batch.release()
	s.batch = s.to.NewBatch()
	return nil
}

func (s *salvage) applyIfFull() error {
	if s.batch.Len() < groupBytes {
		return nil
	}
	return s.apply()
}

// copyRecords leaves out the runs, which may count messages that are lost. The first start makes new ones.
func (s *salvage) copyRecords() error {
	err := s.from.merger.Merge(func(e dbfile.Entry) error {
		if isRunKey(e.Key) {
			return nil
		}
		if shard, isState := parseShardStateKey(e.Key); isState {
			s.loggedStates[shard] = e.Origin == dbfile.FromLog
		}
		if !e.Deleted {
			s.batch.set(e.Key, e.Value, nil)
		} else if e.Origin != dbfile.FromFlushedLog && (s.from.lostCommits || s.from.merger.InGap(e.Key)) {
			s.deleted[string(e.Key)] = true
		}
		return s.applyIfFull()
	})
	s.Damage = s.from.damage()
	return err
}
