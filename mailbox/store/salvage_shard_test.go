package store

import (
	"bytes"
	"math"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/lyra-mq/lyra/mailbox"
)

// incompressible returns bytes that a table holds as they are. They depend on n alone.
func incompressible(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n), byte(n >> 8)}).Read(data)
	return data
}

// flipIn damages the last file that matches, in the middle of a value from incompressible.
func flipIn(t *testing.T, dir, pattern string, n int) {
	t.Helper()
	flip(t, filepath.Join(dir, dbDir, pattern), func(data []byte) int { return bytes.Index(data, incompressible(n)[n/2:][:20]) })
}

func TestASalvageReportsALostWriteToAShard(t *testing.T) {
	s, number := open(t, Options{}), testShard.Number()+1
	for seq := uint64(1); seq <= 3; seq++ {
		write(t, s, func(b *Batch) {
			m := &mailbox.Message{Body: incompressible(100 + int(seq))}
			b.Define(Definition{Number: number, Name: "jobs"})
			b.Put(number, mailbox.Stored{Seq: seq, Size: uint32(m.Size())}, m)
		})
	}
	must(t, s.Sync(s.NewBatch()))
	dir := killedCopy(t, s)
	if _, report := salvaged(t, dir); report != "" {
		t.Errorf("before the flip the report says:\n%s", report)
	}
	flipIn(t, dir, "*.log", 102)
	reader, report := salvaged(t, dir)
	wantSeqs(t, reader, number, 1, 3)
	if !strings.Contains(report, "replicated mailboxes may lack messages") {
		t.Errorf("the report says only:\n%s", report)
	}
}

// Pebble numbers an ingested table first, and then flushes what came before it.
func TestASalvageWithoutAManifestKeepsASnapshot(t *testing.T) {
	var tables atomic.Int32
	source, ended := open(t, Options{}), make(chan struct{})
	defer close(ended)
	s := open(t, Options{FS: errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpCreate && filepath.Base(filepath.Dir(op.Path)) == dbDir && filepath.Ext(op.Path) == ".sst" && tables.Add(1) > 1 {
			<-ended // The flush may finish, and no compaction.
		}
		return nil
	}))})
	fillShard(t, source, testShard, 1, 11)
	b := s.NewBatch()
	b.EraseShard(testShard)
	must(t, s.Sync(b))
	snapshot, from := s.NewSnapshot(testShard), source.NewReader()
	defer snapshot.Close()
	defer from.Close()
	must(t, from.ShardRecords(testShard, snapshot.Add))
	must(t, snapshot.Finish([]byte("state")))
	must(t, snapshot.Install())

	dir := killedCopy(t, s)
	removeFiles(t, dbFilesOf(dir, "MANIFEST-*"))
	reader, _ := salvaged(t, dir)
	wantSeqs(t, reader, testShard.Number()+1, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11)
}

func TestASalvagedShardIssuesNoNumberTwice(t *testing.T) {
	s, number := open(t, Options{}), testShard.Number()+1
	write(t, s, func(b *Batch) {
		b.IssueNumber(number)
		b.SetMailboxRow(testShard.Number(), "first", incompressible(1000))
		b.SetMailboxRow(testShard.Number(), "padding", incompressible(40_000))
		b.Define(Definition{Number: number, Name: "jobs"})
		putSmall(b, number, 1)
	})
	must(t, s.db.Flush())
	dir := killedCopy(t, s)
	flipIn(t, dir, "*.sst", 1000)
	reader, _ := salvaged(t, dir)
	wantSeqs(t, reader, number, 1)
	if last, err := reader.LastNumber(testShard); last != number || err != nil {
		t.Errorf("the last number is %d, %v; a mailbox has %d", last, err, number)
	}
}

// A recovery applies the entries that the state does not cover, and no entry may be applied twice.
func TestASalvageKeepsAShardsLogOnlyWithItsLatestState(t *testing.T) {
	for name, want := range map[string]int{"the state is in a bad block": 0, "a later state is in the log": 1} {
		t.Run(name, func(t *testing.T) {
			s := open(t, Options{})
			write(t, s, func(b *Batch) {
				b.Define(Definition{Number: testShard.Number() + 1, Name: "jobs"})
				b.SetShardState(testShard, []byte("entry 1 is not applied"))
				b.SetLogEntry(testShard, LogEntry{Index: 1})
			})
			compactAll(t, s)
			write(t, s, func(b *Batch) { b.SetShardState(testShard, incompressible(1000)) })
			must(t, s.db.Flush())
			if want > 0 {
				write(t, s, func(b *Batch) { b.SetShardState(testShard, []byte("later")) })
			}
			dir := killedCopy(t, s)
			flipIn(t, dir, "*.sst", 1000)
			reader, report := salvaged(t, dir)
			entries := 0
			must(t, reader.LogEntries(testShard, 1, math.MaxUint64, func(LogEntry) { entries++ }))
			if entries != want || strings.Count(report, "the copy of shard") != 1-want {
				t.Errorf("%d entries are left, want %d; the report says:\n%s", entries, want, report)
			}
		})
	}
}

// A shard's clock starts near zero, and the agent's at the wall clock.
func TestAReindexedMessageIsReadyOnAnyClock(t *testing.T) {
	s, number := open(t, Options{}), testShard.Number()+1
	write(t, s, func(b *Batch) {
		m := &mailbox.Message{Body: incompressible(40_000), Group: string(incompressible(200))}
		b.Define(Definition{Number: number, Name: "jobs"})
		b.Put(number, mailbox.Stored{Seq: 1, Size: uint32(m.Size())}, m)
		b.SetMailboxRow(number, "padding", incompressible(50_000))
	})
	must(t, s.db.Flush())
	dir := killedCopy(t, s)
	flipIn(t, dir, "*.sst", 200)
	reader, _ := salvaged(t, dir)
	if _, stored, err := reader.Message(number, 1); err != nil || stored.Due > 0 {
		t.Errorf("the message is due at %d, %v", stored.Due, err)
	}
}
