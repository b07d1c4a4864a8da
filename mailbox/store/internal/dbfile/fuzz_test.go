package dbfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"
	"github.com/cockroachdb/pebble/v2/record"
	"github.com/cockroachdb/pebble/v2/vfs"
)

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

type quiet struct{ pebble.Logger }

func (quiet) Infof(string, ...any) {}

// sample is files as Pebble wrote them. The table has the keys "a" to "c", each with its own name as its value.
type sample struct {
	log             Log
	table, manifest []byte
}

func newSample(tb testing.TB) (s sample) {
	fsys := vfs.NewMem()
	opts := &pebble.Options{FS: fsys, FormatMajorVersion: PebbleFormat, Logger: quiet{pebble.DefaultLogger}}
	opts.Levels[0].BlockSize = 1
	db, err := pebble.Open("", opts)
	must(tb, err)
	for i := range 2 {
		must(tb, db.DeleteRange([]byte("x"), []byte("y"), nil))
		for _, key := range []string{"a", "b", "c"} {
			must(tb, db.Set([]byte(key), []byte(key), nil))
		}
		if i == 0 {
			must(tb, db.Flush())
		}
	}
	must(tb, db.Close())
	names, err := fsys.List("")
	must(tb, err)
	slices.Sort(names)
	for _, name := range names {
		f, err := fsys.Open(name)
		must(tb, err)
		data, err := io.ReadAll(f)
		must(tb, errors.Join(err, f.Close()))
		switch {
		case strings.HasSuffix(name, ".log"):
			s.log = Log{Number(name), data}
		case strings.HasSuffix(name, ".sst"):
			s.table = data
		case strings.HasPrefix(name, "MANIFEST-"):
			s.manifest = data
		}
	}
	return s
}

// wholeChunk returns a record of a log with a right checksum, which a fuzzer would never find.
func wholeChunk(log uint64, payload []byte) []byte {
	payload = payload[:min(len(payload), blockLen-numberedHeaderLen)]
	summed := append(binary.LittleEndian.AppendUint32([]byte{5}, uint32(log)), payload...)
	sum := crc32.Checksum(summed, castagnoli)
	header := binary.LittleEndian.AppendUint32(nil, (sum>>15|sum<<17)+0xa282ead8)
	return append(binary.LittleEndian.AppendUint16(header, uint16(len(payload))), summed...)
}

// mergeAll requires that keys come once each, and in order.
func mergeAll(t *testing.T, m *Merger) (entries []Entry) {
	must(t, m.Merge(func(e Entry) error {
		if n := len(entries); n > 0 && bytes.Compare(entries[n-1].Key, e.Key) >= 0 {
			t.Errorf("%q comes after %q", e.Key, entries[n-1].Key)
		}
		entries = append(entries, e)
		return nil
	}))
	return entries
}

// FuzzLog requires that a whole record is found, whatever it holds and whatever follows it.
func FuzzLog(f *testing.F) {
	s := newSample(f)
	for batch := range s.log.Batches() {
		f.Add(batch, s.log.Data, true)
		f.Add(batch[:len(batch)-1], s.log.Data[9:], false)
	}
	f.Fuzz(func(t *testing.T, first, rest []byte, more bool) {
		first = first[:min(len(first), 1000)]
		log := Log{s.log.Number, append(wholeChunk(s.log.Number, first), rest...)}
		if offset, found := log.StaleTail(func([]byte) bool { return more }); found && offset > len(log.Data) {
			t.Errorf("the log has %d bytes, and a stale tail at %d", len(log.Data), offset)
		}
		var merger Merger
		records := slices.Collect(log.Records(func() bool { return more }))
		if len(first) >= batchrepr.HeaderLen && (len(records) == 0 || !bytes.Equal(records[0].Data, first)) {
			t.Errorf("the first record is not among %v", records)
		}
		for _, r := range records {
			merger.AddBatch(r.Data, FromLog)
		}
		mergeAll(t, &merger)
	})
}

// FuzzWrites requires that Pebble reads in the same way whatever Writes accepts.
func FuzzWrites(f *testing.F) {
	for batch := range newSample(f).log.Batches() {
		f.Add(batch)
		f.Add(batch[:batchrepr.HeaderLen+1])
	}
	f.Fuzz(func(t *testing.T, batch []byte) {
		if bytes.Contains(batch, []byte{0x80, 0x80, 0x80, 0x80}) {
			t.Skip("Pebble reads at most five bytes of a length, and never writes more")
		}
		theirs := batchrepr.Read(batch)
		for w, err := range Writes(batch) {
			if err != nil {
				return
			}
			kind, key, value, _, err := theirs.Next()
			if err != nil || kind != w.Kind || !bytes.Equal(key, w.Key) || !bytes.Equal(value, w.Value) {
				t.Fatalf("got %+v, and Pebble %v %q %q, %v", w, kind, key, value, err)
			}
		}
		if len(theirs) > 0 {
			t.Errorf("%q is left over", theirs)
		}
	})
}

// FuzzTable overwrites a part of a table. Each key must come out as it was, or lie in a gap.
func FuzzTable(f *testing.F) {
	s := newSample(f)
	for offset := 0; offset < len(s.table); offset += len(s.table) / 16 {
		f.Add(uint16(offset), []byte{0xff})
	}
	for version := range byte(9) {
		f.Add(uint16(len(s.table)-12), []byte{version})
	}
	f.Add(uint16(len(s.table)-50), bytes.Repeat([]byte{0xff}, 10)) // a length in the footer that overflows
	f.Fuzz(func(t *testing.T, offset uint16, damage []byte) {
		data, merger := bytes.Clone(s.table), Merger{FS: vfs.NewMem()}
		copy(data[int(offset)%len(data):], damage)
		file, err := merger.FS.Create("000001.sst", vfs.WriteCategoryUnspecified)
		must(t, err)
		_, err = file.Write(data)
		must(t, errors.Join(err, file.Close()))
		_, _, err = merger.AddTable(Table{Path: "000001.sst", Span: AllKeys}, []byte("c"))
		must(t, err)
		entries := mergeAll(t, &merger)
		for _, key := range [][]byte{[]byte("a"), []byte("b"), []byte("c")} {
			whole := func(e Entry) bool { return bytes.Equal(e.Key, key) && bytes.Equal(e.Value, key) && !e.Deleted }
			if !slices.ContainsFunc(entries, whole) && !merger.InGap(key) {
				t.Errorf("%q is in neither %+v nor %+v", key, entries, merger.Gaps)
			}
		}
	})
}

// FuzzManifest requires that no record after Pebble's own is an error, and that only one with a log's number changes the answer.
func FuzzManifest(f *testing.F) {
	s := newSample(f)
	if number, err := FirstUnflushedLog(bytes.NewReader(s.manifest)); number != s.log.Number || err != nil {
		f.Fatalf("the first unflushed log is %d, %v; want %d", number, err, s.log.Number)
	}
	f.Add([]byte("\x01\x04name\x02\x07"))
	f.Add(s.manifest)
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = FirstUnflushedLog(bytes.NewReader(data))
		var manifest bytes.Buffer
		records := record.NewWriter(&manifest)
		for _, fields := range [][]byte{{firstUnflushedLogTag, 9}, data} {
			_, err := records.WriteRecord(fields)
			must(t, err)
		}
		must(t, records.Close())
		if number, err := FirstUnflushedLog(&manifest); err != nil || number != 9 && !bytes.Contains(data, []byte{firstUnflushedLogTag}) {
			t.Errorf("got %d, %v", number, err)
		}
	})
}
