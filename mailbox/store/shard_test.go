package store

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/batchrepr"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/lyra-mq/lyra/mailbox"
)

const testShard Shard = 3

// If this fails, the change needs a new format and a migration.
func TestGoldenRecordsOfAShard(t *testing.T) {
	s := open(t, Options{})
	b := s.NewBatch()
	b.IssueNumber(testShard.Number() + 1)
	b.SetMailboxRow(testShard.Number()+1, "row", []byte("value"))
	b.SetShardVote(testShard, []byte("vote"))
	b.SetShardState(testShard, []byte("state"))
	entry := LogEntry{Index: 258, Term: 300, Kind: 1, Data: []byte("data")}
	b.SetLogEntry(testShard, entry)
	must(t, s.Sync(b))

	reader := s.NewReader()
	defer reader.Close()
	const want = `"m\x8c\x00\x00\x00\x00\x02" "\x81\x80\x80\x80\xc0\x11"
"m\x8c\x00\x00\x00\x01\trow" "value"
"v\x03\x00" "vote"
"v\x03\x01" "state"
"v\x03\x02\x00\x00\x00\x00\x00\x00\x01\x02" "\xac\x02\x01data"
`
	if got := quoteRecords(t, reader, mailboxPrefix, shardPrefix); got != want {
		t.Errorf("the records are\n%s", got)
	}
	var got []string
	must(t, reader.LogEntries(testShard, 258, math.MaxUint64, func(e LogEntry) { got = append(got, fmt.Sprint(e)) }))
	if !slices.Equal(got, []string{fmt.Sprint(entry)}) {
		t.Errorf("the log is read as %v", got)
	}
}

// goldenEntry is two batches, with each kind of write that a log's entry can hold.
const goldenEntry = "/\x00\x00\x00\x00\x00\x00\x00\x00\x02\x00\x00\x00\x0f\x07m\x8c\x00\x00\x00\x01\x09\x07m\x8c\x00\x00\x00\x01\x0a\x01\x0am\x8c" +
	"\x00\x00\x00\x01\x09new\x05value%\x00\x00\x00\x00\x00\x00\x00\x00\x02\x00\x00\x00\x00\x07m\x8c\x00\x00\x00\x01\x00\x07\x0e" +
	"m\x8c\x00\x00\x00\x01\x01\x00\x00\x00\x00\x00\x01\x00"

// The data of an entry is in Pebble's form, so this also fails if a new Pebble changes that.
func TestGoldenDataOfAnEntry(t *testing.T) {
	s, number := open(t, Options{}), testShard.Number()+1
	first, second := s.NewBatch(), s.NewBatch()
	first.DeleteMailboxRows(number)
	first.SetMailboxRow(number, "new", []byte("value"))
	second.Undefine(number)
	second.Remove(number, mailbox.Removal{Seq: 1})
	if got := second.Encode(s.NewBatch().Encode(first.Encode(nil))); string(got) != goldenEntry {
		t.Errorf("it is written as %+q", got)
	}

	b := s.NewBatch()
	b.Define(Definition{Number: number})
	b.SetMailboxRow(number, "old", nil)
	b.Put(number, mailbox.Stored{Seq: 1}, &mailbox.Message{})
	must(t, b.AddEncoded(testShard, []byte(goldenEntry)))
	must(t, s.Write(b))
	if got := shardContents(t, s, testShard); got != `"m\x8c\x00\x00\x00\x01\tnew" 5`+"\n" {
		t.Errorf("it leaves %s", got)
	}
}

// shardContents returns a line for each of a shard's records, with its key and length.
func shardContents(t *testing.T, s *Store, shard Shard) string {
	reader := s.NewReader()
	defer reader.Close()
	var lines strings.Builder
	must(t, reader.ShardRecords(shard, func(key, value []byte) error {
		fmt.Fprintf(&lines, "%q %d\n", key, len(value))
		return nil
	}))
	return lines.String()
}

func encodedWrites(writes string) []byte {
	return appendText(nil, strings.Repeat("\x00", batchrepr.HeaderLen)+writes)
}

var badEntries = map[string][]byte{
	"no header":                     appendText(nil, "short"),
	"a false length":                {0xff, 0xff, 0x03},
	"a kind and no key":             encodedWrites("\x01"),
	"a key and no value":            encodedWrites("\x01\x06m\x8c\x00\x00\x00\x01"),
	"an ingestion":                  encodedWrites("\x16\x06m\x8c\x00\x00\x00\x01"),
	"the agent's record":            encodedWrites("\x00\x01a"),
	"another shard's record":        encodedWrites("\x00\x06m\x90\x00\x00\x00\x00"),
	"a range that leaves the shard": encodedWrites("\x0f\x06m\x8c\x00\x00\x00\x01\x01z"),
	"a range that runs backwards":   encodedWrites("\x0f\x06m\x8c\x00\x00\x00\x02\x06m\x8c\x00\x00\x00\x01"),
}

func TestAnEntryWritesOnlyToItsShard(t *testing.T) {
	s := open(t, Options{})
	for name, data := range badEntries {
		if err := s.NewBatch().AddEncoded(testShard, data); !errors.Is(err, ErrDamaged) {
			t.Errorf("an entry with %s gives %v", name, err)
		}
	}
}

// FuzzAddEncoded requires that Pebble takes whatever AddEncoded does, and that it touches nothing but the shard.
func FuzzAddEncoded(f *testing.F) {
	f.Add([]byte(goldenEntry))
	for _, data := range badEntries {
		f.Add(data)
	}
	s, err := Open(Options{Dir: "data", FS: vfs.NewMem()})
	if err != nil {
		f.Fatal(err)
	}
	f.Cleanup(func() { _ = s.Close() })
	f.Fuzz(func(t *testing.T, data []byte) {
		b := s.NewBatch()
		if b.AddEncoded(testShard, data) != nil {
			return
		}
		for writes := b.writes.Reader(); len(writes) > 0; {
			_, key, _, _, err := writes.Next()
			must(t, err)
			if shard, replicated := ShardOf(parseUint(key[1:min(len(key), kindAt)]) << (8 * max(kindAt-len(key), 0))); !replicated || shard != testShard {
				t.Fatalf("it writes to %q", key)
			}
		}
		must(t, s.Write(b))
	})
}

// fillShard puts messages, each large enough for a record in both of the shard's ranges.
func fillShard(t *testing.T, s *Store, shard Shard, from, to uint64) {
	b := s.NewBatch()
	for seq := from; seq <= to; seq++ {
		m := &mailbox.Message{Body: bytes.Repeat([]byte{byte(seq)}, 100<<10)}
		b.Put(shard.Number()+1, mailbox.Stored{Seq: seq, Size: uint32(m.Size())}, m)
	}
	b.SetShardVote(shard, []byte("vote"))
	b.SetShardState(shard, []byte("old"))
	b.SetLogEntry(shard, LogEntry{Index: 1})
	must(t, s.Sync(b))
}

func TestASnapshotReplacesOneShardInOneStep(t *testing.T) {
	for name, messages := range map[string]uint64{"empty": 0, "in memory": 3, "in tables": 20} {
		t.Run(name, func(t *testing.T) {
			fs := vfs.NewCrashableMem()
			source, s := open(t, Options{}), open(t, Options{Dir: "data", FS: fs})
			afterPowerCut := func() *Store { return open(t, Options{Dir: "data", FS: fs.CrashClone(vfs.CrashCloneCfg{})}) }
			fillShard(t, source, testShard, 2, 1+messages)
			for _, shard := range []Shard{testShard - 1, testShard, testShard + 1} {
				fillShard(t, s, shard, 1, 2)
			}
			must(t, s.db.Flush())
			old, neighbours := shardContents(t, s, testShard), shardContents(t, s, testShard-1)+shardContents(t, s, testShard+1)

			snapshot, reader := s.NewSnapshot(testShard), source.NewReader()
			defer snapshot.Close()
			defer reader.Close()
			must(t, reader.ShardRecords(testShard, snapshot.Add))
			must(t, snapshot.Finish([]byte("new")))
			if got := shardContents(t, afterPowerCut(), testShard); got != old {
				t.Errorf("before Install the shard has\n%s", got)
			}
			must(t, snapshot.Install())

			s = afterPowerCut()
			if got := shardContents(t, s, testShard); got != shardContents(t, source, testShard) {
				t.Errorf("after Install the shard has\n%s", got)
			}
			if got := shardContents(t, s, testShard-1) + shardContents(t, s, testShard+1); got != neighbours {
				t.Errorf("its neighbours have\n%s", got)
			}
			installed := s.NewReader()
			defer installed.Close()
			if vote, state, err := installed.Shard(testShard); err != nil || string(vote) != "vote" || string(state) != "new" {
				t.Errorf("the vote is %q and the state %q, %v", vote, state, err)
			}
			must(t, installed.LogEntries(testShard, 1, math.MaxUint64, func(e LogEntry) { t.Errorf("the log still has %+v", e) }))

			// Message 2 was in both copies, so it has been set twice. One SingleDelete must still remove it for good.
			b := s.NewBatch()
			for seq := range messages {
				b.Remove(testShard.Number()+1, mailbox.Removal{Seq: 2 + seq, Size: 100 << 10})
			}
			must(t, s.Sync(b))
			must(t, s.db.Compact(t.Context(), []byte("a"), []byte("z"), false))
			if got := shardContents(t, s, testShard); got != "" {
				t.Errorf("removed messages are back:\n%s", got)
			}
		})
	}
}
