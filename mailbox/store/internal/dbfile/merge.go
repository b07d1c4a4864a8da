package dbfile

import (
	"bytes"
	"cmp"
	"errors"
	"iter"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// Origin is the kind of file that a write was read from.
type Origin uint8

// The origins.
const (
	FromTable Origin = iota
	// FromLog is a log whose writes are in no table yet.
	FromLog
	// FromFlushedLog is a log that Pebble has kept after writing it to tables. The logs that
	// followed it may be gone, and the tables no longer say what came before it and what after.
	// So it only supplies keys that lie in a Gap and that no other file has.
	FromFlushedLog
)

// Entry is one write to a key: a value, or a deletion.
type Entry struct {
	Key, Value []byte
	Deleted    bool
	Origin     Origin

	seq  uint64
	file uint64 // the number of the table that it is in
	// ingested says that its table was ingested, and is therefore newer than its number says.
	ingested bool
}

func newEntry(kind pebble.InternalKeyKind, key, value []byte, seq uint64) Entry {
	set := kind == pebble.InternalKeyKindSet || kind == pebble.InternalKeyKindSetWithDelete
	return Entry{Key: key, Value: value, Deleted: !set, seq: seq}
}

// compare orders entries by key, and those of one key from the newest to the oldest.
// Those of flushed logs come last.
func compare(a, b Entry) int {
	if order := bytes.Compare(a.Key, b.Key); order != 0 {
		return order
	}
	if (a.Origin == FromFlushedLog) != (b.Origin == FromFlushedLog) {
		return cmp.Compare(a.Origin, b.Origin)
	}
	return cmp.Or(cmp.Compare(b.seq, a.seq), cmp.Compare(b.file, a.file))
}

// deletion is a range deletion.
type deletion struct {
	Span
	origin    Origin
	seq, file uint64
}

// Merger works out what a database holds from its tables and its logs' batches.
// It keeps the batches in memory, and one block of each table that overlaps the others.
type Merger struct {
	FS vfs.FS
	// Unlisted says that the tables were not taken from the manifest, so that some may be obsolete.
	Unlisted bool
	// Gaps grows during Merge. It has every gap that holds a key by the time that key is visited.
	Gaps []Gap
	// Troubles has a line for each damaged part of a table that held no entries.
	Troubles []string

	tables    []waitingTable
	logged    []Entry
	deletions []deletion
}

type waitingTable struct {
	Table
	firstKey []byte
}

// AddTable adds a table, and returns its entries from a key near its end on.
// sure is false if damage may hide one of them.
func (m *Merger) AddTable(table Table, from []byte) (last []Entry, sure bool, err error) {
	t, err := openTable(m.FS, table)
	if err != nil {
		return nil, false, err
	}
	if t.trouble != "" {
		m.Troubles = append(m.Troubles, t.Path+" "+t.trouble)
	}
	m.tables, m.deletions = append(m.tables, waitingTable{table, t.firstKey()}), append(m.deletions, t.deletions...)
	last, sure = t.entriesFrom(from)
	return last, sure, t.close()
}

// AddBatch adds a record of a log, and returns its entries.
func (m *Merger) AddBatch(batch []byte, origin Origin) []Entry {
	header, _ := batchrepr.ReadHeader(batch)
	before, seq := len(m.logged), uint64(header.SeqNum)
	for w, err := range Writes(batch) {
		switch {
		case err != nil || w.Kind == pebble.InternalKeyKindLogData:
			continue // it has no sequence number
		case w.Kind == pebble.InternalKeyKindRangeDelete:
			m.deletions = append(m.deletions, deletion{Span: Span{w.Key, w.Value}, origin: origin, seq: seq})
		default:
			e := newEntry(w.Kind, w.Key, w.Value, seq)
			e.Origin = origin
			m.logged = append(m.logged, e)
		}
		seq++
	}
	return m.logged[before:]
}

// InGap reports whether a key lies in one of the Gaps.
func (m *Merger) InGap(key []byte) bool {
	return slices.ContainsFunc(m.Gaps, func(gap Gap) bool { return gap.Contains(key) })
}

// source is a table that is being read, or the logs.
type source struct {
	head Entry
	next func() (Entry, bool)
	stop func() error
}

func newSource(entries iter.Seq[Entry], closeFile func() error) *source {
	next, stop := iter.Pull(entries)
	return &source{next: next, stop: func() error {
		stop()
		return closeFile()
	}}
}

// Merge visits the newest entry of each key, in order. It may be called once.
func (m *Merger) Merge(visit func(Entry) error) (err error) {
	slices.SortFunc(m.logged, compare)
	slices.SortFunc(m.tables, func(a, b waitingTable) int { return bytes.Compare(a.firstKey, b.firstKey) })
	slices.SortFunc(m.deletions, func(a, b deletion) int { return bytes.Compare(a.From, b.From) })

	var sources []*source // in the order of their heads
	defer func() {
		for _, s := range sources {
			err = errors.Join(err, s.stop())
		}
	}()
	advance := func(s *source) error {
		var ok bool
		if s.head, ok = s.next(); !ok {
			return s.stop()
		}
		i, _ := slices.BinarySearchFunc(sources, s, func(a, b *source) int { return compare(a.head, b.head) })
		sources = slices.Insert(sources, i, s)
		return nil
	}
	err = advance(newSource(slices.Values(m.logged), func() error { return nil }))

	var (
		lastKey  []byte
		covering []deletion
	)
	for err == nil && len(sources)+len(m.tables) > 0 {
		if len(sources) == 0 || len(m.tables) > 0 && bytes.Compare(m.tables[0].firstKey, sources[0].head.Key) <= 0 {
			t, err := openTable(m.FS, m.tables[0].Table)
			if err != nil {
				return err
			}
			m.tables = m.tables[1:]
			if err := advance(newSource(t.entries(func(gap Gap) { m.Gaps = append(m.Gaps, gap) }), t.close)); err != nil {
				return err
			}
			continue
		}
		s, e := sources[0], sources[0].head
		sources = slices.Delete(sources, 0, 1)
		if err = advance(s); err != nil || bytes.Equal(e.Key, lastKey) || e.Origin == FromFlushedLog && !m.InGap(e.Key) {
			continue
		}
		lastKey, covering = e.Key, m.covering(covering, e.Key)
		e.Deleted = e.Deleted || slices.ContainsFunc(covering, func(d deletion) bool { return m.deletes(d, e) })
		err = visit(e)
	}
	return err
}

// covering returns the range deletions that hold a key, given those that held the key before it.
func (m *Merger) covering(earlier []deletion, key []byte) []deletion {
	for len(m.deletions) > 0 && bytes.Compare(m.deletions[0].From, key) <= 0 {
		earlier, m.deletions = append(earlier, m.deletions[0]), m.deletions[1:]
	}
	return slices.DeleteFunc(earlier, func(d deletion) bool { return !d.Contains(key) })
}

// deletes reports whether a range deletion is newer than an entry. A compaction into
// the last level sets sequence numbers to 0, and an ingested table has its own only in the
// manifest. A deletion in a flushed log or an obsolete table would then seem newer than
// all that came after it. In doubt, the entry is kept.
func (m *Merger) deletes(d deletion, e Entry) bool {
	switch {
	case e.seq != 0 || d.origin == FromLog:
	case d.origin == FromFlushedLog, m.Unlisted && (e.ingested || e.file > d.file):
		return false
	}
	return d.seq > e.seq
}
