package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/lyra-mq/lyra/mailbox"
)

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
	must(t, s.Sync(nil)) // the sync marker follows the answer
	must(t, s.Sync(nil))
	s.db.TestOnlyWaitForCleaning()
	return copyOf(t, s.opts.Dir)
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
			if report, err := Check(Options{Dir: dir}); err != nil || len(report.Damage) == 0 || strings.Contains(fmt.Sprint(report), "carrier") {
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

func TestADamagedFooterIsReported(t *testing.T) {
	sound := crashed(t)
	const handlesFromEnd, versionFromEnd = 52, 12
	for name, c := range map[string]struct {
		fromEnd int
		damage  []byte
	}{
		"version 1":                {versionFromEnd, []byte{1}},
		"version 4":                {versionFromEnd, []byte{4}},
		"version 7":                {versionFromEnd, []byte{7}},
		"an offset that overflows": {handlesFromEnd, bytes.Repeat([]byte{0xff}, 11)},
		"an end that overflows":    {handlesFromEnd, binary.AppendUvarint([]byte{100}, math.MaxUint64-50)},
	} {
		t.Run(name, func(t *testing.T) {
			opts := Options{Dir: copyOf(t, sound)}
			tables, _ := filepath.Glob(filepath.Join(opts.Dir, dbDir, "*.sst"))
			data, err := os.ReadFile(tables[0])
			must(t, err)
			copy(data[len(data)-c.fromEnd:], c.damage)
			must(t, os.WriteFile(tables[0], data, 0o600))
			wantDamage(t, opts)
		})
	}
}

func TestRemovingTheSyncMarkerAcceptsALoss(t *testing.T) {
	dir := crashed(t)
	flip(t, filepath.Join(dir, dbDir, "*.log"), func(data []byte) int { return bytes.LastIndex(data, []byte(`"jobs"`)) })
	must(t, os.Remove(filepath.Join(dir, syncMarkerFile)))
	if n, err := open(t, Options{Dir: dir}).checkMailbox(1); n != 39 || err != nil {
		t.Errorf("%d messages, %v; want all but the last", n, err)
	}
}

func TestCommitsThatAreMissingFromAnOlderLogAreReported(t *testing.T) {
	for name, harm := range map[string]func(path string) error{
		"missing":                        os.Remove,
		"empty":                          func(path string) error { return os.Truncate(path, 0) },
		"a flip that looks like its end": endLogAfterFirstRecord,
	} {
		t.Run(name, func(t *testing.T) {
			opts := Options{Dir: t.TempDir()}
			s, err := Open(opts)
			must(t, err)
			fill(t, s, 1, 4, 100_000) // over the first memtable, and too little for a flush
			must(t, s.Close())
			must(t, harm(filepath.Join(opts.Dir, dbDir, "000002.log")))
			wantDamage(t, opts)
		})
	}
}

func wantDamage(t *testing.T, opts Options) {
	t.Helper()
	if report, err := Check(opts); err != nil || len(report.Damage) == 0 {
		t.Errorf("Check: %+v, %v", report, err)
	}
	if _, err := Open(opts); !errors.Is(err, ErrDamaged) {
		t.Errorf("Open: %v, want a report of damage", err)
	}
}

// Each cut keeps a random half of what is not synced, names of files too.
func TestAPowerCutDuringAStartOrAFlushIsNoDamage(t *testing.T) {
	type cut struct {
		disk      vfs.FS
		confirmed int64
	}
	var (
		mu        sync.Mutex
		cuts      []cut
		confirmed atomic.Int64
	)
	disk, rng := vfs.NewCrashableMem(), rand.New(rand.NewPCG(1, 1))
	opts := Options{Dir: "data", FS: errorfs.Wrap(disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		mu.Lock()
		defer mu.Unlock()
		for i := 0; i < 3 && (op.Kind == errorfs.OpFileSync || op.Kind == errorfs.OpFileSyncData); i++ {
			n := confirmed.Load()
			cuts = append(cuts, cut{disk.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 50, RNG: rng}), n})
		}
		return nil
	}))}
	for range 3 {
		s, err := Open(opts)
		must(t, err)
		for i := range 2 {
			seq := uint64(confirmed.Load() + 1)
			fill(t, s, seq, seq, 5000)
			if confirmed.Add(1); i == 0 {
				must(t, s.db.Flush())
			}
		}
		must(t, s.Close())
	}
	for i, c := range cuts {
		s, err := Open(Options{Dir: opts.Dir, FS: c.disk})
		if err != nil {
			t.Fatalf("cut %d: %v", i, err)
		}
		if n, err := s.checkMailbox(1); err != nil || int64(n) < c.confirmed {
			t.Errorf("cut %d: %d of %d messages, %v", i, n, c.confirmed, err)
		}
		must(t, s.Close())
	}
}

func TestUnsyncedWritesThatAreMissingFromAnOlderLogAreReported(t *testing.T) {
	opts := Options{Dir: t.TempDir()}
	s, err := Open(opts)
	must(t, err)
	for seq := range uint64(4) { // over the first memtable, and too little for a flush
		b, m := s.NewBatch(), &mailbox.Message{Body: make([]byte, 100_000)}
		b.Put(Shard(0).Number()+1, mailbox.Stored{Seq: seq + 1, Size: uint32(m.Size())}, m)
		must(t, s.Write(b))
	}
	must(t, s.Close())
	if report, err := Check(opts); err != nil || len(report.Damage) > 0 {
		t.Fatalf("before the flip: %+v, %v", report, err)
	}
	must(t, endLogAfterFirstRecord(filepath.Join(opts.Dir, dbDir, "000002.log")))
	wantDamage(t, opts)
}

// endLogAfterFirstRecord flips the bit that makes the log's number, 2, the next one.
func endLogAfterFirstRecord(path string) error {
	data, _ := os.ReadFile(path)
	second := 11 + int(binary.LittleEndian.Uint16(data[4:]))
	data[second+7] ^= 1
	return os.WriteFile(path, data, 0o600)
}
