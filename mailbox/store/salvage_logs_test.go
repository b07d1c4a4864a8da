package store

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/mailbox"
)

// write applies a batch as a shard's copy does, without a commit.
func write(t *testing.T, s *Store, fill func(*Batch)) {
	t.Helper()
	b := s.NewBatch()
	fill(b)
	must(t, s.Write(b))
}

func putSmall(b *Batch, number, seq uint64) {
	m := &mailbox.Message{Body: []byte("body")}
	b.Put(number, mailbox.Stored{Seq: seq, Size: uint32(m.Size())}, m)
}

// flushKeepingLog flushes the current log, and returns a function that puts it back
// into a copy of the directory. Pebble keeps some flushed logs and deletes others.
func flushKeepingLog(t *testing.T, s *Store) (putBack func(dir string)) {
	must(t, s.db.LogData(nil, nil)) // syncs the log, and is no commit
	path := s.currentLog.Load().name
	data, err := os.ReadFile(path)
	must(t, err)
	must(t, s.db.Flush())
	return func(dir string) { must(t, os.WriteFile(filepath.Join(dir, dbDir, filepath.Base(path)), data, 0o600)) }
}

// killedCopy returns the directory as SIGKILL would leave it, without its earlier logs, which must be flushed.
func killedCopy(t *testing.T, s *Store) string {
	must(t, s.db.LogData(nil, nil))
	must(t, s.Sync(nil)) // the sync marker follows the answer
	s.db.TestOnlyWaitForCleaning()
	dir := copyOf(t, s.opts.Dir)
	logs := dbFilesOf(dir, "*.log")
	removeFiles(t, logs[:len(logs)-1])
	return dir
}

func dbFilesOf(dir, pattern string) []string {
	paths, _ := filepath.Glob(filepath.Join(dir, dbDir, pattern))
	return paths
}

func removeFiles(t *testing.T, paths []string) {
	for _, path := range paths {
		must(t, os.Remove(path))
	}
}

// compactAll leaves every record in the last level, where it has sequence number 0.
func compactAll(t *testing.T, s *Store) {
	for range 2 { // A table that overlaps no other would only be moved.
		write(t, s, func(b *Batch) { b.set([]byte("0"), nil, nil) })
		must(t, s.Sync(s.NewBatch()))
		must(t, s.db.Compact(t.Context(), []byte{0}, []byte{0xff}, false))
	}
}

// salvaged returns a Reader of what a salvage makes of a directory, and the report.
func salvaged(t *testing.T, dir string) (*Reader, string) {
	t.Helper()
	opts := Options{Dir: t.TempDir()}
	result, err := Salvage(dir, opts)
	must(t, err)
	reader := open(t, opts).NewReader()
	t.Cleanup(reader.Close)
	return reader, strings.Join(slices.Concat(result.Damage, result.Losses), "\n")
}

func wantSeqs(t *testing.T, reader *Reader, number uint64, want ...uint64) {
	t.Helper()
	var got []uint64
	_, err := reader.Load(number, func(m mailbox.Stored, _ *mailbox.Mark) { got = append(got, m.Seq) })
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("mailbox number %d has the messages %v, %v; want %v", number, got, err, want)
	}
}

func TestAFlushedLogWithoutCommitsChangesNoSalvage(t *testing.T) {
	number := testShard.Number() + 1
	s := open(t, Options{})
	must(t, s.db.Flush())
	write(t, s, func(b *Batch) {
		b.Define(Definition{Number: number, Name: "jobs"})
		b.Apply(number, mailbox.Changes{Cleared: true})
		putSmall(b, number, 1)
	})
	putBack := flushKeepingLog(t, s)
	write(t, s, func(b *Batch) {
		b.Remove(number, mailbox.Removal{Seq: 1})
		putSmall(b, number, 2)
	})
	compactAll(t, s)

	for name, pattern := range map[string]string{"with a manifest": "none", "without": "MANIFEST-*"} {
		t.Run(name, func(t *testing.T) {
			dir := killedCopy(t, s)
			putBack(dir)
			removeFiles(t, dbFilesOf(dir, pattern))
			reader, _ := salvaged(t, dir)
			wantSeqs(t, reader, number, 2)
		})
	}
}

// The block with the last commit's number is bad, so only the manifest says that the log is flushed.
func TestAPurgeInAFlushedLogTakesNoLaterMessages(t *testing.T) {
	s := open(t, Options{})
	b := s.NewBatch()
	b.Apply(1, mailbox.Changes{Cleared: true})
	b.SetPosition(1, "stream", 1)
	must(t, s.Sync(b))
	putBack := flushKeepingLog(t, s)
	fill(t, s, 1, 2, 10)
	b = s.NewBatch()
	b.SetPosition(1, "stream", 2)
	b.SetRow(Peers, "padding", incompressible(100_000))
	b.SetRow(Shared, "padding", incompressible(1000))
	must(t, s.Sync(b))
	compactAll(t, s)

	dir := killedCopy(t, s)
	putBack(dir)
	flipIn(t, dir, "*.sst", 1000)
	reader, _ := salvaged(t, dir)
	wantSeqs(t, reader, 1, 1, 2)
	if ledger, _, err := reader.ledger(1); err != nil || ledger.Positions["stream"] != 2 {
		t.Errorf("the positions are %v, %v", ledger.Positions, err)
	}
}

func TestAFlushedLogMakesUpForABadBlock(t *testing.T) {
	s := open(t, Options{})
	fill(t, s, 1, 300, 300)
	b := s.NewBatch()
	b.Remove(1, mailbox.Removal{Seq: 150})
	must(t, s.Sync(b))
	putBack := flushKeepingLog(t, s)

	dir := killedCopy(t, s)
	putBack(dir)
	flip(t, filepath.Join(dir, dbDir, "*.sst"), func(data []byte) int { return len(data) / 2 })
	reader, _ := salvaged(t, dir)
	var want []uint64
	for seq := uint64(1); seq <= 300; seq++ {
		if seq != 150 {
			want = append(want, seq)
		}
	}
	wantSeqs(t, reader, 1, want...)
}
