package store

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// smallSnapshot is the size up to which a snapshot waits in memory and is
// installed by an ordinary commit. Ingesting tables makes Pebble flush first.
const smallSnapshot = 1 << 20

// ShardRecords visits every record of a shard's mailboxes, in the order that
// Snapshot.Add needs. Keys and values are good only during the call. Every block
// is checked as it is read, so damage ends the visit and is never passed on.
func (r *Reader) ShardRecords(s Shard, visit func(key, value []byte) error) error {
	for _, within := range s.records() {
		for ok := r.iter.SeekGE(within.start); ok && within.has(r.iter.Key()); ok = r.iter.Next() {
			value, err := r.iter.ValueAndErr()
			if err != nil {
				return describe(err)
			}
			if err := visit(r.iter.Key(), value); err != nil {
				return err
			}
		}
		if err := r.iter.Error(); err != nil {
			return describe(err)
		}
	}
	return nil
}

// Snapshot is another holder's copy of a shard, on its way into this store. It
// changes nothing until Install, so a crash leaves the old copy whole. It
// belongs to one goroutine at a time, and must be closed.
type Snapshot struct {
	store *Store
	shard Shard
	last  []byte // the latest key

	// A small snapshot is all in records. A large one is in tables, one for each of the shard's ranges.
	records [][2][]byte
	bytes   int
	tables  []string
	writer  *sstable.Writer // of the last table
}

// NewSnapshot returns an empty snapshot.
func (s *Store) NewSnapshot(shard Shard) *Snapshot { return &Snapshot{store: s, shard: shard} }

// Add adds a record, whose key must be above all earlier ones.
func (s *Snapshot) Add(key, value []byte) error {
	if ranges := s.shard.records(); !ranges[0].has(key) && !ranges[1].has(key) {
		return fmt.Errorf("record %.64q is not one of shard %d", key, s.shard)
	}
	if bytes.Compare(key, s.last) <= 0 { // a key that is set twice would outlive its SingleDelete
		return fmt.Errorf("record %.64q of shard %d is out of order", key, s.shard)
	}
	s.last = append(s.last[:0], key...)
	if s.bytes += len(key) + len(value); s.bytes <= smallSnapshot {
		s.records = append(s.records, [2][]byte{bytes.Clone(key), bytes.Clone(value)})
		return nil
	}
	for _, record := range s.records {
		if err := s.write(record[0], record[1]); err != nil {
			return err
		}
	}
	s.records = nil
	return s.write(key, value)
}

// write adds a record to the table of its range.
func (s *Snapshot) write(key, value []byte) error {
	tables := 1
	if s.shard.records()[1].has(key) {
		tables = 2
	}
	if err := s.reachTable(tables); err != nil {
		return err
	}
	return s.writer.Set(key, value)
}

// reachTable starts tables until there are n. Each deletes what its range held before.
func (s *Snapshot) reachTable(n int) error {
	records, fsys := s.shard.records(), s.store.opts.FS
	ranges := append(records[:], s.shard.log())
	for len(s.tables) < n {
		if err := errors.Join(s.closeTable(), fsys.MkdirAll(s.store.path(snapshotDir), dirMode)); err != nil {
			return err
		}
		path := fsys.PathJoin(s.store.path(snapshotDir), hex.EncodeToString(random(8))+".sst")
		f, err := fsys.Create(path, vfs.WriteCategoryUnspecified)
		if err != nil {
			return err
		}
		opts := s.store.pebbleOptions()
		opts.EnsureDefaults()
		s.writer = sstable.NewWriter(objstorageprovider.NewFileWritable(f), opts.MakeWriterOptions(0, s.store.db.TableFormat()))
		within := ranges[len(s.tables)]
		s.tables = append(s.tables, path)
		if err := s.writer.DeleteRange(within.start, within.end); err != nil {
			return err
		}
	}
	return nil
}

func (s *Snapshot) closeTable() (err error) {
	if s.writer != nil {
		err, s.writer = s.writer.Close(), nil
	}
	return err
}

// Finish ends the records, and does all of the work that can be done before Install.
// state is for Batch.SetShardState.
func (s *Snapshot) Finish(state []byte) error {
	key := shardKey(nil, s.shard, shardStateKind)
	if s.tables == nil {
		s.records = append(s.records, [2][]byte{key, state})
		return nil
	}
	if err := s.reachTable(len(s.shard.records()) + 1); err != nil {
		return err
	}
	return errors.Join(s.writer.Set(key, state), s.closeTable())
}

// Install replaces the shard's records, state and log in one step, after every
// commit that has been queued. All is durable when it returns.
func (s *Snapshot) Install() error {
	b := s.store.NewBatch()
	if s.tables == nil {
		b.EraseShard(s.shard)
		for _, record := range s.records {
			b.set(record[0], record[1], nil)
		}
		return s.store.Sync(b)
	}
	if err := s.store.Sync(b); err != nil {
		return err
	}
	if err := s.store.ingest(s.tables); err != nil {
		return describe(err)
	}
	s.tables = nil // Pebble has taken them
	return s.store.Sync(s.store.NewBatch())
}

// Close deletes whatever has not been installed. What it cannot, the next start does.
func (s *Snapshot) Close() {
	_ = s.closeTable()
	for _, path := range s.tables {
		_ = s.store.opts.FS.Remove(path)
	}
}
