// Package store is the agent's disk: one Pebble database, with one group
// commit for all mailboxes. It imports only package mailbox.
package store

import (
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/lyra-mq/lyra/mailbox"
)

// Options says where the store is and how it behaves. Only Dir is required.
type Options struct {
	Dir string
	// MinFreeDisk is the number of free bytes below which CheckRoom refuses.
	MinFreeDisk uint64
	// MaxOpenFiles is about the most files that the database keeps open. 0 means 1,000.
	MaxOpenFiles int
	Log          *slog.Logger
	// Failed is called once, after a write or sync error or on finding damage.
	// The store confirms nothing more, and the process should exit.
	Failed func(error)
	// Synced is told of each group commit: its size and how long it took.
	Synced func(records, bytes int, took time.Duration)
	// FS and Wall replace the file system and the wall clock.
	FS   vfs.FS
	Wall func() time.Time
}

func (o Options) withDefaults() Options {
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	if o.FS == nil {
		o.FS = vfs.Default
	}
	return o
}

// Store is an open data directory. It is safe for concurrent use.
type Store struct {
	opts       Options
	lock       io.Closer
	db         *pebble.DB
	format     int // the version that FORMAT names
	agent      agentRecord
	eras       eras
	restores   string
	lastNumber uint64
	clock      clock
	stopWatch  func()
	syncMarker vfs.File
	currentLog atomic.Pointer[logFile]
	committer  committer
	floor      diskFloor
	sweeper    sweeper
	unsynced   unsyncedWrites
	backingUp  sync.Mutex
	ingesting  sync.Mutex // held for an ingest, and against one
	failOnce   sync.Once
}

// Open opens a data directory, making it if need be, and upgrades one of an older
// format. One that is in use, damaged or of a newer format is refused and left as it is.
func Open(opts Options) (*Store, error) {
	s := &Store{opts: opts.withDefaults()}
	if err := s.open(); err != nil {
		return nil, errors.Join(fmt.Errorf("data directory %s: %w", opts.Dir, err), s.closeFiles())
	}
	return s, nil
}

func (s *Store) open() (err error) {
	if s.lock, s.format, err = claimDirectory(s.opts.FS, s.opts.Dir); err != nil {
		return err
	}
	// Opening for writing discards what Pebble takes for a torn tail, so look first.
	if err := s.verifyLogs(); err != nil {
		return err
	}
	if s.format < formatVersion {
		if err := s.upgrade(); err != nil {
			return err
		}
	}
	for _, dir := range []string{checkpointDir, snapshotDir} { // a crash may have left them
		if err := s.opts.FS.RemoveAll(s.path(dir)); err != nil {
			return err
		}
	}
	if err := s.openWritable(); err != nil {
		return err
	}
	if s.lastNumber, err = get(s.db, lastNumberKey, parseNumber); err != nil {
		return err
	}
	if s.unsynced.last, err = get(s.db, unsyncedKey, parseNumber); err != nil {
		return err
	}
	if s.restores, err = get(s.db, restoreKey, func(value []byte) (string, error) { return string(value), nil }); err != nil {
		return err
	}
	b := s.NewBatch()
	if err := s.loadAgent(b); err != nil {
		return err
	}
	b.set([]byte(spareAgentKey), marshal(s.agent), nil)
	if err := s.beginEra(b); err != nil {
		return err
	}
	last, err := s.commitDirectly(b)
	if err != nil {
		return err
	}
	s.clock = resumeClock(last, s.opts.Wall)
	s.startCommitter(last.number)
	s.watchClock()
	return nil
}

// openWritable opens the sync marker and the database, and makes them if need be.
func (s *Store) openWritable() (err error) {
	if s.syncMarker, err = s.opts.FS.OpenReadWrite(s.path(syncMarkerFile), vfs.WriteCategoryUnspecified); err != nil {
		return err
	}
	s.db, err = s.openDatabase(s.pebbleOptions())
	return err
}

func (s *Store) openDatabase(opts *pebble.Options) (*pebble.DB, error) {
	opts.FS = tableFS{opts.FS}
	db, err := pebble.Open(s.path(dbDir), opts)
	return db, describe(err)
}

func (s *Store) path(name string) string { return s.opts.FS.PathJoin(s.opts.Dir, name) }

// get reads one record. One that is absent is the zero value.
func get[T any](db *pebble.DB, key string, parse func([]byte) (T, error)) (record T, err error) {
	value, closer, err := db.Get([]byte(key))
	if errors.Is(err, pebble.ErrNotFound) {
		return record, nil
	} else if err != nil {
		return record, describe(err)
	}
	if record, err = parse(value); err != nil {
		err = damaged("record %q: %v", key, err)
	}
	return record, errors.Join(err, closer.Close())
}

func parseAgent(value []byte) (agent agentRecord, err error) {
	if err = json.Unmarshal(value, &agent); err == nil && len(agent.Eras) == 0 {
		err = errMalformed
	}
	return agent, err
}

// spareAgentKey holds a copy of the agent's record at the other end of the keys,
// so that one bad block does not cost the agent its identity.
const spareAgentKey = "ya"

// loadAgent reads the agent's record. If there is none, it adds a new one to the batch.
func (s *Store) loadAgent(b *Batch) (err error) {
	if s.agent, err = get(s.db, agentKey, parseAgent); err != nil || s.agent.Identity != "" {
		return err
	}
	s.agent = agentRecord{Identity: randomText(), Eras: []era{newEra(1)}}
	b.set([]byte(agentKey), marshal(s.agent), nil)
	return nil
}

func randomText() string { return hex.EncodeToString(random(12)) }

func random(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.Read(b) // never fails
	return b
}

// Identity tells this data directory, and so this agent, from every other.
func (s *Store) Identity() string { return s.agent.Identity }

// LastNumber is the highest mailbox number that had been issued at Open.
func (s *Store) LastNumber() uint64 { return s.lastNumber }

// Commits is the number of the last commit that is synced. Every start adds one.
func (s *Store) Commits() uint64 { return s.committer.number.Load() }

// CommitsAtOpen is the number of the last commit of the runs before this one.
func (s *Store) CommitsAtOpen() uint64 { return s.committer.inherited }

// Restores is a value that changes with each restore or salvage of this directory,
// and only then. It is empty until the first.
func (s *Store) Restores() string { return s.restores }

var errFailed = mailbox.ErrUnavailable.With("the agent's disk has failed")

// Fail stops the store for good, because of an I/O error or damage.
func (s *Store) Fail(err error) {
	s.failOnce.Do(func() {
		s.committer.refuse(errFailed)
		if s.opts.Failed != nil {
			s.opts.Failed(fmt.Errorf("data directory %s: %w", s.opts.Dir, describe(err)))
		}
	})
}

// Close syncs what has been committed, and unlocks the directory.
func (s *Store) Close() error {
	s.stopWatch()
	s.sweeper.stop()
	// A last commit records the clock, from which the next run counts the time it was down.
	err := s.Sync(s.NewBatch())
	s.committer.stop()
	if err != nil {
		s.db = nil // Pebble may be stuck in the call that failed
	}
	return errors.Join(err, s.closeFiles())
}

func (s *Store) closeFiles() error {
	err := s.closeDatabase()
	if s.lock != nil {
		err = errors.Join(err, s.lock.Close())
	}
	return err
}

func (s *Store) closeDatabase() (err error) {
	if s.db != nil {
		err = s.db.Close()
	}
	if s.syncMarker != nil {
		err = errors.Join(err, s.syncMarker.Sync(), s.syncMarker.Close())
	}
	return err
}
