package store

import (
	"bytes"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/lyra-mq/lyra/mailbox"
)

// during opens a directory for the length of a function.
func during(t *testing.T, opts Options, use func(*Store)) {
	t.Helper()
	s, err := Open(opts)
	must(t, err)
	use(s)
	must(t, s.Close())
}

// copyOf copies a directory. It does so again if a compaction of an open store changed the files meanwhile.
func copyOf(t *testing.T, dir string) string {
	for {
		before, copied := fileSizes(dir), t.TempDir()
		err := os.CopyFS(copied, os.DirFS(dir))
		if maps.Equal(before, fileSizes(dir)) {
			must(t, err)
			return copied
		}
	}
}

func fileSizes(dir string) map[string]int64 {
	sizes := map[string]int64{}
	_ = filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil {
			sizes[path] = info.Size()
		}
		return nil
	})
	return sizes
}

func TestCopiesOfADirectoryKeepOldIDsAndShareNoNewOnes(t *testing.T) {
	opts, issued := Options{Dir: t.TempDir()}, map[mailbox.ID]bool{}
	var kept []mailbox.ID
	put := func(s *Store) mailbox.ID {
		for _, id := range kept {
			if s.ID(1, id.Seq()) != id {
				t.Fatalf("%s is now %s", id, s.ID(1, id.Seq()))
			}
		}
		fill(t, s, s.FirstSeq(), s.FirstSeq(), 10)
		id := s.ID(1, s.FirstSeq())
		if issued[id] {
			t.Fatalf("%s was issued before", id)
		}
		issued[id] = true
		return id
	}
	for range 4 {
		during(t, opts, func(s *Store) { kept = append(kept, put(s)) })
		for range 2 {
			during(t, Options{Dir: copyOf(t, opts.Dir)}, func(s *Store) { put(s) })
		}
	}
}

func TestAnEraBeginsAboveEveryLocalMailbox(t *testing.T) {
	opts := Options{Dir: t.TempDir()}
	during(t, opts, func(s *Store) {
		b := s.NewBatch()
		b.Reserve(1, 10)
		b.SetPosition(2, "a mailbox without puts", 99_999)
		b.Reserve(3, 500) // an orphan, whose first key this is
		b.Define(Definition{Number: 9, Name: "last"})
		b.Reserve(9, 20)
		b.Reserve(localNumberLimit, 1<<40)
		must(t, s.Sync(b))
	})
	for range 3 {
		during(t, opts, func(s *Store) {
			if s.FirstSeq() != 500 || len(s.eras) != 2 {
				t.Errorf("the eras are %v; want two, as a run without puts adds none, and the last from 500", s.eras)
			}
		})
	}
}

func TestRestoresChangesWithARestoreOnly(t *testing.T) {
	opts, seen := Options{Dir: t.TempDir()}, map[string]bool{}
	for range 3 {
		var (
			value   string
			commits uint64
			file    []byte
		)
		during(t, opts, func(s *Store) { value, commits = s.Restores(), s.Commits() })
		during(t, opts, func(s *Store) {
			if file = backupOf(t, s); s.Restores() != value || seen[value] || s.Commits() <= commits {
				t.Errorf("a restart went from %q to %q, and from commit %d to %d; earlier values: %v", value, s.Restores(), commits, s.Commits(), seen)
			}
		})
		seen[value], opts.Dir = true, t.TempDir()
		must(t, Restore(bytes.NewReader(file), opts))
	}
}

func TestWritesBesideTheCommitterPassEveryCheck(t *testing.T) {
	s := open(t, Options{})
	fill(t, s, 1, 2, 10)
	must(t, s.db.Set([]byte("o1"), []byte("unnumbered"), pebble.NoSync))
	must(t, os.Mkdir(s.path(snapshotDir), dirMode))
	staged := filepath.Join(s.path(snapshotDir), "1.sst")
	ingest(t, s, staged, "o1", "ingested")
	must(t, os.WriteFile(staged, []byte("left by a crash"), 0o600))
	must(t, s.db.Set([]byte("o2"), []byte("unnumbered"), pebble.NoSync))
	fill(t, s, 3, 4, 10)
	s.db.TestOnlyWaitForCleaning()

	copied, restored, salvaged := copyOf(t, s.opts.Dir), t.TempDir(), t.TempDir()
	must(t, Restore(bytes.NewReader(backupOf(t, s)), Options{Dir: restored}))
	if result, err := Salvage(copied, Options{Dir: salvaged}); err != nil || len(result.Damage) > 0 {
		t.Fatalf("Salvage: %+v, %v", result, err)
	}
	for _, dir := range []string{copied, restored, salvaged} {
		if report, err := Check(Options{Dir: dir}); err != nil || len(report.Damage) > 0 || report.Messages != 4 {
			t.Errorf("Check: %+v, %v", report, err)
		}
		reader := open(t, Options{Dir: dir}).NewReader()
		first, _ := reader.get([]byte("o1"))
		if got := string(first); got != "ingested" {
			t.Errorf("the ingested record is %q", got)
		}
		reader.Close()
		if _, err := os.Stat(filepath.Join(dir, snapshotDir)); err == nil {
			t.Error("the start left the staged tables")
		}
	}
}

func ingest(t *testing.T, s *Store, path, key, value string) {
	f, err := vfs.Default.Create(path, vfs.WriteCategoryUnspecified)
	must(t, err)
	table := sstable.NewWriter(objstorageprovider.NewFileWritable(f), sstable.WriterOptions{TableFormat: s.db.TableFormat()})
	must(t, table.Set([]byte(key), []byte(value)))
	must(t, table.Close())
	must(t, s.db.Ingest(t.Context(), []string{path}))
}
