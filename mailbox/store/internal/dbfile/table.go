package dbfile

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"iter"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/sstable/block"
	"github.com/cockroachdb/pebble/v2/sstable/colblk"
	"github.com/cockroachdb/pebble/v2/sstable/valblk"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// Table is a table file, and what the manifest says about it.
type Table struct {
	Path string
	// Span bounds the keys that count. It is AllKeys if the manifest is lost.
	Span Span
	// Seq, unless it is 0, is the sequence number of all entries: an ingested table has none of its own.
	Seq uint64
}

// Pebble's defaults say how keys are compared and laid out.
var defaults = func() *pebble.Options {
	opts := new(pebble.Options)
	opts.EnsureDefaults()
	return opts
}()

// tableFile is an open Table. Its data blocks come first in the file, and each is
// followed by a byte that names its compression and by a checksum of both.
type tableFile struct {
	Table
	file   vfs.File // nil if the table is missing
	blocks []block.Handle
	// cutShort says why there may be keys after the last of blocks.
	cutShort string
	// deletions are the table's range deletions, and trouble says what else could not be read.
	deletions []deletion
	trouble   string
	// ingested says that it has a range deletion without a sequence number, as each table of a snapshot has.
	ingested bool
}

// openTable fails only for what is not damage, such as a lack of rights.
func openTable(fsys vfs.FS, table Table) (*tableFile, error) {
	t := &tableFile{Table: table}
	f, err := fsys.Open(table.Path)
	if errors.Is(err, fs.ErrNotExist) {
		t.cutShort = "is missing"
		return t, nil
	} else if err != nil {
		return nil, err
	}
	t.file = f
	if t.readIndex() == nil {
		return t, nil
	}
	t.trouble = "has a bad index or footer, so its blocks were found by their checksums; a purge that it held may be undone"
	if err := t.findBlocks(); err != nil {
		return nil, errors.Join(err, t.close())
	}
	return t, nil
}

func (t *tableFile) close() error {
	if t.file == nil {
		return nil
	}
	return t.file.Close()
}

// borrowed is a file that Pebble's reader may not close.
type borrowed struct{ vfs.File }

func (borrowed) Close() error { return nil }

// readIndex has Pebble list the data blocks and the range deletions.
func (t *tableFile) readIndex() (err error) {
	if err := CheckFooter(t.file); err != nil {
		return err
	}
	ctx := context.Background()
	source, err := sstable.NewSimpleReadable(borrowed{t.file})
	if err != nil {
		return err
	}
	reader, err := sstable.NewReader(ctx, source, defaults.MakeReaderOptions())
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, reader.Close()) }()
	deletions, err := reader.NewRawRangeDelIter(ctx, sstable.NoFragmentTransforms, sstable.NoReadEnv)
	if err != nil {
		return err
	}
	if deletions != nil {
		defer deletions.Close()
		span, err := deletions.First()
		for ; span != nil; span, err = deletions.Next() {
			keys := t.Span.intersect(Span{bytes.Clone(span.Start), bytes.Clone(span.End)})
			t.deletions = append(t.deletions, deletion{Span: keys, seq: t.seq(span.LargestSeqNum()), file: Number(t.Path)})
			t.ingested = t.ingested || span.LargestSeqNum() == 0
		}
		if err != nil {
			return err
		}
	}
	layout, err := reader.Layout()
	if err != nil {
		return err
	}
	for _, data := range layout.Data {
		t.blocks = append(t.blocks, data.Handle)
	}
	return nil
}

// findBlocks lists the data blocks without an index: a block ends where its checksum follows.
func (t *tableFile) findBlocks() error {
	data, err := readable(t.file)
	if err != nil {
		return err
	}
	t.blocks = nil
	for offset := 0; ; {
		rest := data[offset:]
		n := checksummedLen(rest[:max(len(rest)-checksumLen, 0)], func(n int, sum uint32) bool {
			how := block.CompressionIndicator(rest[n-1]) // It makes a match by chance rarer.
			return (how == block.NoCompressionIndicator || how == block.SnappyCompressionIndicator) && checksumIs(rest[n:], sum)
		})
		if n == 0 {
			t.cutShort = fmt.Sprint("cannot be read from offset ", offset)
			return nil
		}
		handle := block.Handle{Offset: uint64(offset), Length: uint64(n - 1)}
		if _, err := t.readBlock(handle); errors.Is(err, errNotData) {
			return nil
		}
		t.blocks, offset = append(t.blocks, handle), offset+n+checksumLen
	}
}

func (t *tableFile) seq(own pebble.SeqNum) uint64 {
	if t.Seq != 0 {
		return t.Seq
	}
	return uint64(own)
}

var errNotData = errors.New("not a data block")

// readBlock returns the entries of a data block, in order.
func (t *tableFile) readBlock(handle block.Handle) (entries []Entry, err error) {
	const (
		headerAt, headerLen = 4, 7
		// Every data block has these columns beside those of the key.
		otherColumns = 5
	)
	stored := make([]byte, handle.Length+block.TrailerLen)
	if _, err := t.file.ReadAt(stored, int64(handle.Offset)); err != nil {
		return nil, err
	}
	// Pebble's own check goes on to search for a flipped bit, which takes seconds.
	if n := len(stored) - checksumLen; !checksumIs(stored[n:], crc32.Checksum(stored[:n], castagnoli)) {
		return nil, errors.New("wrong checksum")
	}
	data, err := decompress(block.CompressionIndicator(stored[handle.Length]), stored[:handle.Length])
	if err != nil {
		return nil, err
	}
	schema := defaults.KeySchemas[defaults.KeySchema]
	if len(data) < headerAt+headerLen {
		return nil, errNotData
	}
	if h := colblk.DecodeHeader(data[headerAt:]); h.Version != colblk.Version1 || int(h.Columns) != len(schema.ColumnTypes)+otherColumns {
		return nil, errNotData
	}
	var (
		decoder colblk.DataBlockDecoder
		rows    colblk.DataBlockIter
	)
	decoder.Init(schema, data)
	rows.InitOnce(schema, defaults.Comparer, new(valblk.Reader))
	if err := rows.Init(&decoder, block.NoTransforms); err != nil {
		return nil, err
	}
	for row := rows.First(); row != nil; row = rows.Next() {
		// Only the older values of a key are kept outside its block.
		if row.V.IsInPlaceValue() {
			entries = append(entries, newEntry(row.K.Kind(), bytes.Clone(row.K.UserKey), row.V.InPlaceValue(), t.seq(row.K.SeqNum())))
		}
	}
	return entries, rows.Close()
}

func decompress(how block.CompressionIndicator, stored []byte) ([]byte, error) {
	if how == block.NoCompressionIndicator {
		return stored, nil
	}
	n, err := block.DecompressedLen(how, stored)
	if err != nil {
		return nil, err
	}
	data := make([]byte, n)
	return data, block.DecompressInto(how, stored, data)
}

// entries returns what can be read of a table, in order. It calls lost for each span
// that cannot be, before it returns any entry after that span.
func (t *tableFile) entries(lost func(Gap)) iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		from, cause := t.Span.From, ""
		endGap := func(to []byte) {
			if keys := t.Span.intersect(Span{from, to}); cause != "" && !keys.empty() {
				lost(Gap{keys, t.Path + " " + cause})
			}
			cause = ""
		}
		for _, handle := range t.blocks {
			entries, err := t.readBlock(handle)
			if err != nil && cause == "" {
				cause = fmt.Sprint("has a bad block at offset ", handle.Offset)
			}
			if len(entries) == 0 {
				continue
			}
			endGap(entries[0].Key)
			for _, e := range entries {
				if e.file, e.ingested = Number(t.Path), t.ingested; t.Span.Contains(e.Key) && !yield(e) {
					return
				}
			}
			from = After(entries[len(entries)-1].Key)
		}
		if cause == "" {
			cause = t.cutShort
		}
		endGap(t.Span.To)
	}
}

// firstKey returns a key that none of the table's is below.
func (t *tableFile) firstKey() []byte {
	if len(t.blocks) > 0 {
		if entries, _ := t.readBlock(t.blocks[0]); len(entries) > 0 {
			return entries[0].Key
		}
	}
	return t.Span.From
}

// entriesFrom returns the entries from a key near the table's end on. sure is false if damage may hide one.
func (t *tableFile) entriesFrom(key []byte) (last []Entry, sure bool) {
	wanted := t.Span.intersect(Span{key, AllKeys.To})
	if wanted.empty() {
		return nil, true
	}
	sure = t.cutShort == ""
	for _, handle := range slices.Backward(t.blocks) {
		entries, err := t.readBlock(handle)
		sure = sure && err == nil
		for _, e := range entries {
			if wanted.Contains(e.Key) {
				last = append(last, e)
			}
		}
		if len(entries) > 0 && bytes.Compare(entries[0].Key, key) <= 0 {
			break
		}
	}
	return last, sure
}
