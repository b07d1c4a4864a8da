package store

import (
	"bytes"
	"errors"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/lyra-mq/lyra/mailbox"
)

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
		"format 7":          bytes.Replace(file, []byte("format 2"), []byte("format 7"), 1),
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

func TestABackupReportsADamagedLogAndTheNextIsWhole(t *testing.T) {
	s := open(t, Options{})
	fill(t, s, 1, 40, 300)
	flip(t, s.path(dbDir+"/*.log"), func([]byte) int { return 2000 })
	if _, err := s.Backup(); !errors.Is(err, ErrDamaged) {
		t.Fatalf("got %v, want a report of damage", err)
	}
	opts := Options{Dir: t.TempDir()}
	must(t, Restore(bytes.NewReader(backupOf(t, s)), opts))
	if n, err := open(t, opts).checkMailbox(1); n != 40 || err != nil {
		t.Errorf("the next backup has %d messages, %v", n, err)
	}
}

func TestABackupThatMeetsADamagedTableNamesItAndNotTheLog(t *testing.T) {
	for name, offset := range map[string]func([]byte) int{
		"a block":    func([]byte) int { return 100 },
		"the footer": func(data []byte) int { return len(data) - 12 },
	} {
		t.Run(name, func(t *testing.T) {
			s := open(t, Options{})
			fill(t, s, 1, 5, 300)
			must(t, s.db.Flush())
			s.db.TestOnlyWaitForCleaning()
			tables, _ := filepath.Glob(s.path(dbDir + "/*.sst"))
			table := tables[len(tables)-1]
			flip(t, table, offset)
			_, err := s.Backup()
			if !errors.Is(err, ErrDamaged) {
				t.Fatalf("got %v, want a report of damage", err)
			}
			text := strings.ReplaceAll(err.Error(), s.opts.Dir, "")
			if number := strings.TrimSuffix(filepath.Base(table), ".sst"); !strings.Contains(text, number) || strings.Contains(text, "log") {
				t.Errorf("got %q; want it to name table %s, and not the log", text, number)
			}
		})
	}
}

func TestDamageBetweenARestoreAndTheFirstStartIsReported(t *testing.T) {
	s := open(t, Options{})
	fill(t, s, 1, 40, 300)
	file := backupOf(t, s)
	for pattern, offset := range map[string]func([]byte) int{
		"*.log":      func([]byte) int { return 40 },
		"MANIFEST-*": func(data []byte) int { return len(data) - 12 },
	} {
		opts := Options{Dir: t.TempDir()}
		must(t, Restore(bytes.NewReader(file), opts))
		flip(t, filepath.Join(opts.Dir, dbDir, pattern), offset)
		wantDamage(t, opts)
	}
}

// A checkpoint lists the tables first, and copies the log later.
func TestABackupHasNoWriteWithoutTheSnapshotBeforeIt(t *testing.T) {
	const shard Shard = 0
	overtake := func() {}
	s := open(t, Options{FS: errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpMkdirAll && strings.Contains(op.Path, checkpointDir) {
			overtake()
		}
		return nil
	}))})
	snapshot := s.NewSnapshot(shard)
	defer snapshot.Close()
	must(t, snapshot.Add(append(mailboxKey(nil, shard.Number(), rowKind), "before"...), make([]byte, smallSnapshot)))
	must(t, snapshot.Finish([]byte("state")))
	installed := make(chan error, 1)
	overtake = sync.OnceFunc(func() {
		go func() {
			b := s.NewBatch()
			b.SetMailboxRow(shard.Number(), "after", []byte("x"))
			installed <- errors.Join(snapshot.Install(), s.Sync(b))
		}()
		select {
		case err := <-installed:
			installed <- err
		case <-time.After(300 * time.Millisecond): // It waits for the checkpoint, as it should.
		}
	})
	file, opts := backupOf(t, s), Options{Dir: t.TempDir()}
	must(t, <-installed)

	must(t, Restore(bytes.NewReader(file), opts))
	reader := open(t, opts).NewReader()
	defer reader.Close()
	var rows []string
	must(t, reader.MailboxRows(shard.Number(), "", func(key string) error { rows = append(rows, key); return nil }))
	if len(rows) > 0 {
		t.Errorf("the backup has the rows %q, and began before both", rows)
	}
}
