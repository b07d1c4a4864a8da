package store

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/lyra-mq/lyra/mailbox/store/internal/dbfile"
)

// damagedStore is a directory that is being salvaged. Its database is never opened for writing.
type damagedStore struct {
	*Store
	merger dbfile.Merger
	notes  []string

	// lostCommits says that the logs lack a commit. As far as can be told, those
	// commits put lostPuts, by mailbox number, and removed the messages with the keys lostAcks.
	lostCommits bool
	lostPuts    map[uint64][]seqRange
	lostAcks    map[string]bool
	// lostUnsynced says that the logs lack a write to the copy of a shard.
	lostUnsynced bool

	// firstUnflushed is a number below which every log has been written to tables.
	firstUnflushed uint64
}

func (d *damagedStore) note(format string, args ...any) {
	d.notes = append(d.notes, fmt.Sprintf(format, args...))
}

// damage has a line for each damaged part of a file. It is complete after the merge.
func (d *damagedStore) damage() []string {
	lines := slices.Concat(d.notes, d.merger.Troubles)
	for _, gap := range d.merger.Gaps {
		lines = append(lines, gap.Cause)
	}
	return lines
}

func (d *damagedStore) overlapsGap(from, to []byte) bool {
	return slices.ContainsFunc(d.merger.Gaps, func(gap dbfile.Gap) bool { return gap.Overlaps(dbfile.Span{From: from, To: to}) })
}

// read gives the merger the tables, and the batches of the logs.
func (d *damagedStore) read() error {
	tables, err := d.listedTables()
	if err != nil {
		d.note("the manifest cannot be used (%v), so every table was read; acked messages may be back, and a missing table would not be noticed", err)
		d.merger.Unlisted = true
		paths, err := d.dbFiles(isTable)
		if err != nil {
			return err
		}
		for _, path := range paths {
			tables = append(tables, dbfile.Table{Path: path, Span: dbfile.AllKeys})
		}
	}
	if logs, _ := d.dbFiles(isLog); len(logs)+len(tables) == 0 {
		return fmt.Errorf("%s/ has no logs and no tables, so there is nothing to salvage", dbDir)
	}
	flushed, sure := batchNumbers{}, true
	for _, table := range tables {
		last, whole, err := d.merger.AddTable(table, []byte(unsyncedKey)) // commitKey follows it
		if err != nil {
			return err
		}
		for _, e := range last {
			var numbers batchNumbers
			_ = numbers.read(e.Key, e.Value) // A malformed number reads as 0.
			flushed = flushed.max(numbers)
		}
		sure = sure && whole
	}
	return d.readLogs(flushed, sure)
}

// manifestOnlyFS has Pebble open a database without taking its lock or replaying its logs.
type manifestOnlyFS struct{ vfs.FS }

func (m manifestOnlyFS) Lock(string) (io.Closer, error) { return io.NopCloser(nil), nil }

func (m manifestOnlyFS) List(dir string) ([]string, error) {
	names, err := m.FS.List(dir)
	return slices.DeleteFunc(names, func(name string) bool { return isLog(name) || strings.HasPrefix(name, "OPTIONS-") }), err
}

// listedTables returns the tables that the manifest lists, if all of it can be read.
func (d *damagedStore) listedTables() (tables []dbfile.Table, err error) {
	desc, err := pebble.Peek(d.path(dbDir), d.opts.FS)
	if err != nil {
		return nil, err
	} else if !desc.Exists {
		return nil, errors.New("none is marked as current")
	}
	if err := d.readWholeManifest(desc.ManifestFilename); err != nil {
		return nil, err
	}
	if err := d.verifyManifest(desc.ManifestFilename); err != nil {
		return nil, err
	}
	opts := d.pebbleOptions()
	opts.FS, opts.ReadOnly, opts.DisableTableStats, opts.DisableConsistencyCheck = manifestOnlyFS{d.opts.FS}, true, true, true
	db, err := pebble.Open(d.path(dbDir), opts)
	if err != nil {
		return nil, err
	}
	levels, err := db.SSTables()
	if err := errors.Join(err, db.Close()); err != nil {
		return nil, err
	}
	for _, info := range slices.Concat(levels...) {
		table := dbfile.Table{
			Path: d.opts.FS.PathJoin(d.path(dbDir), info.BackingSSTNum.String()+".sst"),
			Span: dbfile.Span{From: info.Smallest.UserKey, To: info.Largest.UserKey},
		}
		if !info.Largest.IsExclusiveSentinel() {
			table.Span.To = dbfile.After(table.Span.To)
		}
		if info.SmallestSeqNum == info.LargestSeqNum {
			table.Seq = uint64(info.LargestSeqNum)
		}
		tables = append(tables, table)
	}
	return tables, nil
}

// readWholeManifest sets firstUnflushed. It finds a bad record even where the sync marker is lost too.
func (d *damagedStore) readWholeManifest(path string) error {
	f, err := d.opts.FS.Open(path)
	if err != nil {
		return err
	}
	if d.firstUnflushed, err = dbfile.FirstUnflushedLog(f); err != nil {
		err = fmt.Errorf("%s has a bad record: %w", path, err)
	}
	return errors.Join(err, f.Close())
}
