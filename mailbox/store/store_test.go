package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/lyra-mq/lyra/mailbox"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// open returns a store that is closed when the test ends.
func open(t *testing.T, opts Options) *Store {
	t.Helper()
	if opts.Dir == "" {
		opts.Dir = t.TempDir()
	}
	s, err := Open(opts)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

// fill puts messages of random bytes into mailbox 1, one commit each.
func fill(t *testing.T, s *Store, from, to uint64, size int) {
	t.Helper()
	for seq := from; seq <= to; seq++ {
		m := &mailbox.Message{Body: make([]byte, size)}
		_, _ = rand.NewChaCha8([32]byte{byte(seq), byte(seq >> 8)}).Read(m.Body)
		b := s.NewBatch()
		b.Define(Definition{Number: 1, Name: "jobs"})
		b.Reserve(1, seq+1)
		b.Put(1, mailbox.Stored{Seq: seq, Size: uint32(m.Size())}, m)
		must(t, s.Sync(b))
	}
}

func snapshot(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	must(t, filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err == nil && !d.IsDir() {
			data, _ := os.ReadFile(path)
			files[path] = string(data)
		}
		return err
	}))
	return files
}

func TestDirectoryIsPrivateAndLocked(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "data")
	open(t, Options{Dir: dir})
	if info, err := os.Stat(dir); err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("mode %v, %v", info.Mode(), err)
	}
	if _, err := Open(Options{Dir: dir}); err == nil || !strings.Contains(err.Error(), "locked by another lyrad") {
		t.Errorf("a second Open: %v", err)
	}
}

func TestANewerFormatIsRefusedUntouched(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, formatFile), []byte("lyra data format 2\n"), 0o600))
	if _, err := Open(Options{Dir: dir}); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Errorf("Open: %v", err)
	}
	if files := snapshot(t, dir); len(files) != 1 {
		t.Errorf("the directory now has %d files", len(files))
	}
}

func TestCommitsThatGatherShareASync(t *testing.T) {
	var syncs atomic.Int64
	s := open(t, Options{Synced: func(int, int, time.Duration) { syncs.Add(1) }})
	// The committer is kept busy in a callback while the others gather.
	busy, proceed := make(chan struct{}), make(chan struct{})
	s.Commit(nil, func(error) {
		close(busy)
		<-proceed
	})
	<-busy
	var order []int
	for i := range 100 {
		b := s.NewBatch()
		b.IssueNumber(uint64(i))
		s.Commit(b, func(error) { order = append(order, i) })
	}
	close(proceed)
	must(t, s.Sync(nil))
	if syncs.Load() != 1 || len(order) != 100 || order[0] != 0 || order[99] != 99 {
		t.Errorf("%d syncs, and answers in the order %v", syncs.Load(), order)
	}
}

func TestNothingIsConfirmedAfterASyncFails(t *testing.T) {
	var broken atomic.Bool
	failed := make(chan error, 1)
	s, err := Open(Options{Dir: "data", Failed: func(err error) { failed <- err }, FS: errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if broken.Load() && op.Kind == errorfs.OpFileSyncData {
			return errorfs.ErrInjected
		}
		return nil
	}))})
	must(t, err)
	fill(t, s, 1, 1, 10)
	broken.Store(true)
	if err := s.Sync(s.NewBatch()); !errors.Is(err, mailbox.ErrUnavailable) {
		t.Errorf("the commit whose sync failed: %v", err)
	}
	broken.Store(false)
	if s.Sync(s.NewBatch()) == nil || s.Sync(nil) == nil || s.Close() == nil {
		t.Error("something was confirmed after the failure")
	}
	if err := <-failed; !strings.Contains(err.Error(), "cannot write the log") {
		t.Errorf("Failed got %v", err)
	}
}

func TestTheFloorKeepsRoom(t *testing.T) {
	mem := vfs.NewMem()
	s := open(t, Options{Dir: "data", FS: mem, MinFreeDisk: 1000})
	mem.TestingSetDiskUsage(vfs.DiskUsage{AvailBytes: 1500})
	must(t, s.CheckRoom(1, 400))
	if err := s.CheckRoom(2, 400); !errors.Is(err, mailbox.ErrDiskFull) {
		t.Errorf("puts since the last look must count: %v", err)
	}
	mem.TestingSetDiskUsage(vfs.DiskUsage{AvailBytes: 5000})
	must(t, s.CheckRoom(mailbox.Time(time.Second), 400))
}

func TestTheClockNeitherJumpsNorGoesBack(t *testing.T) {
	var mu sync.Mutex
	wall := time.Unix(2e9, 0)
	jump := func(d time.Duration) {
		mu.Lock()
		defer mu.Unlock()
		wall = wall.Add(d)
	}
	opts := Options{Dir: t.TempDir(), Wall: func() time.Time {
		mu.Lock()
		defer mu.Unlock()
		return wall
	}}
	const year = 365 * 24 * time.Hour
	var last mailbox.Time
	for i, c := range []struct{ down, up, want time.Duration }{
		{0, year, 0}, {0, -2 * year, 0}, {-year, 0, 0}, {5 * time.Hour, 0, 5 * time.Hour},
	} {
		jump(c.down)
		s, err := Open(opts)
		must(t, err)
		jump(c.up)
		now, _ := s.Now()
		if passed := time.Duration(now - last); i > 0 && (passed < c.want || passed > c.want+time.Hour) {
			t.Errorf("run %d: %v passed, want %v", i, passed, c.want)
		}
		last = now
		must(t, s.Close())
	}
}

func TestAnIdleAgentRecordsAJumpOfTheWallClock(t *testing.T) {
	t.Parallel()
	var jump atomic.Int64
	synced := make(chan bool, 2)
	open(t, Options{
		Wall:   func() time.Time { return time.Now().Round(0).Add(time.Duration(jump.Load())) },
		Synced: func(int, int, time.Duration) { synced <- true },
	})
	jump.Store(int64(time.Hour))
	select {
	case <-synced:
	case <-time.After(time.Minute):
		t.Error("a crash now would count the jump as time spent down")
	}
}

func TestSweepGivesTheDiskBack(t *testing.T) {
	s := open(t, Options{})
	const n, size = 80, 1 << 20 // more than one slice
	fill(t, s, 1, n, size)
	must(t, s.db.Flush())
	b := s.NewBatch()
	for seq := uint64(2); seq <= n; seq++ { // the first stays, as a long delay would keep it
		b.Remove(1, mailbox.Removal{Seq: seq, Size: size})
	}
	must(t, s.Sync(b))
	s.Account(size)
	s.sweeper.running.Lock()
	defer s.sweeper.running.Unlock()
	must(t, s.sweep(t.Context()))
	if left := s.tableBytes(); left < size || left > 2*size {
		t.Errorf("tables take %d bytes, for one message of %d", left, size)
	}
}

func flip(t *testing.T, pattern string, offset func(data []byte) int) {
	t.Helper()
	paths, _ := filepath.Glob(pattern)
	if len(paths) == 0 {
		t.Fatalf("no file matches %s", pattern)
	}
	path := paths[len(paths)-1]
	data, err := os.ReadFile(path)
	must(t, err)
	data[offset(data)] ^= 4
	must(t, os.WriteFile(path, data, 0o600))
}

// crashed returns a directory as SIGKILL would leave it: 20 messages in tables, 20 in the log.
func crashed(t *testing.T) string {
	s := open(t, Options{})
	fill(t, s, 1, 20, 300)
	must(t, s.db.Flush())
	fill(t, s, 21, 40, 300)
	must(t, s.Sync(nil)) // the witness follows the answer
	must(t, s.Sync(nil))
	s.db.TestOnlyWaitForCleaning()
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(s.opts.Dir)))
	return dir
}

func TestAFlippedBitIsReported(t *testing.T) {
	lastRecord := func(data []byte) int { return bytes.LastIndex(data, []byte(`"jobs"`)) }
	lastEdit := func(data []byte) (last int) {
		for at := 0; at < len(data); at += 7 + int(binary.LittleEndian.Uint16(data[at+4:])) {
			last = at
		}
		return last
	}
	for name, c := range map[string]struct {
		file   string
		offset func([]byte) int
	}{
		"first record of the log":  {"*.log", func([]byte) int { return 40 }},
		"a length in the log":      {"*.log", func([]byte) int { return 5 }},
		"last record of the log":   {"*.log", lastRecord},
		"table":                    {"*.sst", func(data []byte) int { return len(data) / 3 }},
		"a length in the manifest": {"MANIFEST-*", func(data []byte) int { return lastEdit(data) + 5 }},
		"a type in the manifest":   {"MANIFEST-*", func(data []byte) int { return lastEdit(data) + 6 }},
		"end of the manifest":      {"MANIFEST-*", func(data []byte) int { return len(data) - 12 }},
	} {
		t.Run(name, func(t *testing.T) {
			dir := crashed(t)
			if report, err := Check(Options{Dir: dir}); err != nil || len(report.Damage) > 0 || report.Messages != 40 {
				t.Fatalf("before the flip: %+v, %v", report, err)
			}
			flip(t, filepath.Join(dir, dbDir, c.file), c.offset)
			before := snapshot(t, dir)
			if report, err := Check(Options{Dir: dir}); err != nil || len(report.Damage) == 0 {
				t.Errorf("Check: %+v, %v", report, err)
			}
			s, err := Open(Options{Dir: dir})
			if err == nil { // a table may be read only later
				reader := s.NewReader()
				_, err = reader.Load(1, func(mailbox.Stored, *mailbox.Mark) {})
				reader.Close()
				_ = s.Close()
			} else if after := snapshot(t, dir); c.file != "*.sst" && !maps.Equal(after, before) {
				t.Error("Open changed a directory that it refused")
			}
			if !errors.Is(err, ErrDamaged) {
				t.Errorf("got %v, want a report of damage", err)
			}
		})
	}
}

func TestRemovingTheWitnessAcceptsALoss(t *testing.T) {
	dir := crashed(t)
	flip(t, filepath.Join(dir, dbDir, "*.log"), func(data []byte) int { return bytes.LastIndex(data, []byte(`"jobs"`)) })
	must(t, os.Remove(filepath.Join(dir, witnessFile)))
	if n, err := open(t, Options{Dir: dir}).checkMailbox(1); n != 39 || err != nil {
		t.Errorf("%d messages, %v; want all but the last", n, err)
	}
}

func backupOf(t *testing.T, s *Store) []byte {
	backup, err := s.Backup()
	must(t, err)
	var file bytes.Buffer
	must(t, errors.Join(backup.Write(&file), backup.Close()))
	if int64(file.Len()) != backup.Size() {
		t.Errorf("the backup is %d bytes, and Size says %d", file.Len(), backup.Size())
	}
	return file.Bytes()
}

func TestARestoreKeepsOldIDsAndReusesNone(t *testing.T) {
	original := open(t, Options{})
	fill(t, original, 1, 5, 2000)
	file := backupOf(t, original)
	issued := map[mailbox.ID]bool{original.ID(1, 6): true, original.ID(2, 1): true}
	for range 2 {
		opts := Options{Dir: t.TempDir()}
		must(t, Restore(bytes.NewReader(file), opts))
		s := open(t, opts)
		if n, err := s.checkMailbox(1); n != 5 || err != nil || s.ID(1, 5) != original.ID(1, 5) || s.Identity() != original.Identity() {
			t.Errorf("%d messages, %v; the last is %s, and was %s", n, err, s.ID(1, 5), original.ID(1, 5))
		}
		for _, id := range []mailbox.ID{s.ID(1, s.FirstSeq()), s.ID(2, s.FirstSeq())} {
			if issued[id] || id.Tag() == original.ID(1, 1).Tag() {
				t.Errorf("%s may have been issued before", id)
			}
			issued[id] = true
		}
	}
}

// slowCopies calls between after each read of a log.
type slowCopies struct {
	vfs.FS
	between func()
}

func (s slowCopies) Open(name string, opts ...vfs.OpenOption) (vfs.File, error) {
	f, err := s.FS.Open(name, opts...)
	if err == nil && isLog(name) {
		f = slowCopy{f, s.between}
	}
	return f, err
}

type slowCopy struct {
	vfs.File
	between func()
}

func (f slowCopy) Read(p []byte) (int, error) {
	defer f.between()
	return f.File.Read(p)
}

func TestABackupRestoresThoughCommitsOvertookItsCopyOfTheLog(t *testing.T) {
	// A new store's first log has an older form, in which Pebble overlooks a hole.
	opts := Options{Dir: t.TempDir()}
	s, err := Open(opts)
	must(t, err)
	must(t, s.Close())

	overtake := func() {}
	opts.FS = slowCopies{vfs.Default, func() { overtake() }}
	s = open(t, opts)
	fill(t, s, 1, 3, 1000)
	overtaken := false
	overtake = sync.OnceFunc(func() {
		fill(t, s, 4, 100, 1000)
		overtaken = true
	})
	file, dir := backupOf(t, s), t.TempDir()
	if !overtaken {
		t.Fatal("the backup read no log")
	}
	must(t, Restore(bytes.NewReader(file), Options{Dir: dir}))
	reader := open(t, Options{Dir: dir}).NewReader()
	defer reader.Close()
	_, _, err = reader.Message(1, 3)
	must(t, err)
}

func TestABadBackupRestoresNothing(t *testing.T) {
	s := open(t, Options{})
	fill(t, s, 1, 5, 2000)
	file := backupOf(t, s)
	flipped := bytes.Clone(file)
	flipped[bytes.Index(file, []byte(`"jobs"`))] ^= 1
	for want, bad := range map[string][]byte{
		"not a Lyra backup": []byte("hello"),
		"cut short":         file[:len(file)/2],
		"checksum":          flipped,
		"format 7":          bytes.Replace(file, []byte("format 1"), []byte("format 7"), 1),
	} {
		opts := Options{Dir: t.TempDir()}
		if err := Restore(bytes.NewReader(bad), opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		must(t, Restore(bytes.NewReader(file), opts))
		if err := Restore(bytes.NewReader(file), opts); err == nil || !strings.Contains(err.Error(), "not empty") {
			t.Errorf("restoring over data: %v", err)
		}
	}
}
