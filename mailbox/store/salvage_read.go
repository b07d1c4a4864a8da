package store

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/record"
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

func (d *damagedStore) inGap(key []byte) bool {
	return slices.ContainsFunc(d.merger.Gaps, func(gap dbfile.Gap) bool { return gap.Contains(key) })
}

func (d *damagedStore) overlapsGap(from, to []byte) bool {
	return slices.ContainsFunc(d.merger.Gaps, func(gap dbfile.Gap) bool { return gap.Overlaps(dbfile.Span{From: from, To: to}) })
}

// read gives the merger the tables, and the batches that are not in them yet.
func (d *damagedStore) read() error {
	tables, err := d.listedTables()
	if err != nil {
		d.note("the manifest cannot be used (%v), so every table was read; acked messages may be back, and a missing table would not be noticed", err)
		d.merger.Unlisted = true
		paths, err := d.dbFiles(func(name string) bool { return strings.HasSuffix(name, ".sst") })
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
	flushed, sure := uint64(0), true
	for _, table := range tables {
		values, whole, err := d.merger.AddTable(table, []byte(commitKey))
		if err != nil {
			return err
		}
		for _, value := range values {
			commit, _ := parseCommit(value)
			flushed = max(flushed, commit.number)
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
	if err := d.verifyManifest(desc.ManifestFilename); err != nil {
		return nil, err
	}
	if err := d.readWholeManifest(desc.ManifestFilename); err != nil {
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

// readWholeManifest finds a bad record even where the sync marker is lost too.
func (d *damagedStore) readWholeManifest(path string) (err error) {
	f, err := d.opts.FS.Open(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	for records := record.NewReader(f, 0); ; {
		if err := skipRecord(records); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("%s has a bad record: %w", path, err)
		}
	}
}

// readLogs gives the merger the batches after the last flushed commit, and notes the commits
// that are missing. Unless sure, a later commit than flushed may have been flushed.
func (d *damagedStore) readLogs(flushed uint64, sure bool) error {
	confirmed, _, _ := d.readSyncMarker(commitSlot)
	if confirmed == 0 {
		d.note("%s is missing or unreadable, so a loss of the very last commits would not be noticed", d.path(syncMarkerFile))
	}
	logs, err := d.unflushedLogs(flushed)
	if err != nil {
		return err
	}
	walk := logWalk{damagedStore: d, reached: flushed, sure: sure, lastPut: map[uint64]uint64{}, interrupted: map[uint64]bool{}}
	for _, log := range logs {
		for r := range log.Records(func() bool { return walk.reached < confirmed }) {
			walk.add(r, log.Number)
		}
	}
	if walk.sure && walk.reached < confirmed {
		walk.lose(confirmed, "at the end of the log")
	}
	return nil
}

// unflushedLogs leaves out the logs up to the last whose commits are in tables.
// Pebble keeps such logs for a while, and they would bring back acked messages.
func (d *damagedStore) unflushedLogs(flushed uint64) (logs []dbfile.Log, err error) {
	paths, err := d.dbFiles(isLog)
	if err != nil {
		return nil, err
	}
	for _, path := range paths {
		log, err := dbfile.ReadDamagedLog(d.opts.FS, path)
		if err != nil {
			return nil, err
		}
		if offset, found := staleTail(log); found && d.format == 1 {
			log.Data = log.Data[:offset]
		}
		last := uint64(0)
		for r := range log.Records(func() bool { return false }) {
			if !r.Unreadable {
				last = max(last, commitOf(r.Data))
			}
		}
		if logs = append(logs, log); last != 0 && last <= flushed {
			logs = nil
		}
	}
	return logs, nil
}

// logWalk follows the commits through the logs, and works out what the missing ones held.
type logWalk struct {
	*damagedStore
	reached uint64 // the last commit that was read
	sure    bool   // that every commit after reached belongs in the logs
	// unreadable is the bytes that have been passed over since reached.
	unreadable [][]byte
	// lastPut is each mailbox's last sequence number. It is interrupted if commits have been lost since.
	lastPut     map[uint64]uint64
	interrupted map[uint64]bool
}

func (w *logWalk) add(r dbfile.Record, log uint64) {
	if r.Unreadable {
		w.unreadable = append(w.unreadable, r.Data)
		return
	}
	if number := commitOf(r.Data); number > w.reached {
		if w.sure && number > w.reached+1 {
			w.lose(number-1, fmt.Sprintf("in or before log %06d", log))
		}
		w.reached, w.sure, w.unreadable = number, true, nil
	}
	for _, e := range w.merger.AddBatch(r.Data) {
		number, seq, ok := parseIndexKey(e.Key)
		if !ok || e.Deleted {
			continue
		}
		// Within one run of the agent, a mailbox's sequence numbers have no holes.
		if last := w.lastPut[number]; w.interrupted[number] && seq > last+1 {
			w.lostPuts[number] = append(w.lostPuts[number], seqRange{last + 1, seq - 1})
		}
		w.lastPut[number], w.interrupted[number] = seq, false
	}
}

// lose notes that the commits up to last are missing. It searches their remains for
// the keys of messages, which serve the report only: nothing in them is copied.
func (w *logWalk) lose(last uint64, where string) {
	w.lostCommits = true
	commits := fmt.Sprintf("commits %d to %d", w.reached+1, last)
	if last == w.reached+1 {
		commits = fmt.Sprint("commit ", last)
	}
	w.note("%s cannot be read, %s; the losses below are worked out from what is left, and may not be all", commits, where)
	for number := range w.lastPut {
		w.interrupted[number] = true
	}
	remains := bytes.Join(w.unreadable, nil)
	for i := 0; i+2+messageKeyLen <= len(remains); i++ { // a write is its kind, the key's length and the key
		kind, key := pebble.InternalKeyKind(remains[i]), remains[i+2:i+2+messageKeyLen]
		switch number, seq, ok := parseIndexKey(key); {
		case !ok || remains[i+1] != messageKeyLen:
		case kind == pebble.InternalKeyKindSet && seq > w.lastPut[number]:
			w.lostPuts[number] = append(w.lostPuts[number], seqRange{seq, seq})
		case kind == pebble.InternalKeyKindSingleDelete:
			w.lostAcks[string(key)] = true
		}
	}
}

// parseIndexKey reads the key of a message's own record.
func parseIndexKey(key []byte) (number, seq uint64, ok bool) {
	if len(key) != messageKeyLen || key[0] != mailboxPrefix || key[kindAt] != messageKind || key[messageKeyLen-1] != storedSuffix {
		return 0, 0, false
	}
	return parseUint(key[1:kindAt]), seqOf(key), true
}
