package store

import (
	"errors"
	"io/fs"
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
	must(t, os.WriteFile(filepath.Join(dir, formatFile), []byte("lyra data format 3\n"), 0o600))
	if _, err := Open(Options{Dir: dir}); err == nil || !strings.Contains(err.Error(), "format 3") {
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
