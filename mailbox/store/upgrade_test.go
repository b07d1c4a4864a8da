package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/cockroachdb/pebble/v2/batchrepr"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/lyra-mq/lyra/mailbox/store/internal/dbfile"
)

const format1Text = "lyra data format 1\n"

// forgery is a record of a log that a message's body could hold. It erases mailbox 1.
type forgery struct {
	numbered    bool   // it has the log's number
	seq, commit uint64 // what is added to the next true ones
	garbage     string // it holds this in place of writes
}

var forgeries = map[string]forgery{
	"a record of LevelDB's":         {},
	"a record of a manifest":        {garbage: "\xee is no kind of key"},
	"another log's, of this number": {numbered: true, seq: 1000},
	"a commit out of turn":          {numbered: true, commit: 5},
}

// format1Crash returns a directory of format 1 as SIGKILL could leave it: it has 40
// messages, and a reused log in which a forgery follows the last record.
func format1Crash(t *testing.T, forged forgery) string {
	dir := crashed(t)
	must(t, os.WriteFile(filepath.Join(dir, formatFile), []byte(format1Text), 0o600))
	paths, _ := filepath.Glob(filepath.Join(dir, dbDir, "*.log"))
	path := paths[len(paths)-1]
	log, err := readLog(vfs.Default, path)
	must(t, err)
	var last []byte
	for batch := range log.Batches() {
		last = batch
	}
	header, _ := batchrepr.ReadHeader(last)
	b := open(t, Options{}).NewBatch()
	b.Erase(1)
	b.set([]byte(commitKey), commitRecord{number: commitOf(last) + 1 + forged.commit}.append(nil), nil)
	batch := b.writes.Repr()
	binary.LittleEndian.PutUint64(batch, uint64(header.SeqNum)+uint64(header.Count)+forged.seq)
	if forged.garbage != "" {
		batch = append(batch[:batchrepr.HeaderLen], forged.garbage...)
	}
	summed := []byte{1}
	if forged.numbered {
		summed = binary.LittleEndian.AppendUint32([]byte{5}, uint32(dbfile.Number(path)))
	}
	summed = append(summed, batch...)
	sum := crc32.Checksum(summed, crc32.MakeTable(crc32.Castagnoli))
	chunk := binary.LittleEndian.AppendUint16(binary.LittleEndian.AppendUint32(nil, (sum>>15|sum<<17)+0xa282ead8), uint16(len(batch)))
	copy(log.Data[bytes.Index(log.Data, last)+len(last):], append(chunk, summed...))
	must(t, os.WriteFile(path, log.Data, 0o600))
	return dir
}

func wantAllMessages(t *testing.T, opts Options) {
	t.Helper()
	during(t, opts, func(s *Store) {
		if n, err := s.checkMailbox(1); n != 40 || err != nil {
			t.Errorf("%d messages, %v; want all 40", n, err)
		}
	})
}

func TestAnOldBodyInALogOfFormat1IsNotReplayed(t *testing.T) {
	for name, forged := range forgeries {
		t.Run(name, func(t *testing.T) {
			dir, salvaged := format1Crash(t, forged), t.TempDir()
			if report, err := Check(Options{Dir: dir}); err != nil || len(report.Damage) > 0 || report.Messages != 40 {
				t.Errorf("Check: %+v, %v", report, err)
			}
			if result, err := Salvage(dir, Options{Dir: salvaged}); err != nil || len(result.Damage) > 0 || result.Messages != 40 {
				t.Errorf("Salvage: %+v, %v", result, err)
			}
			wantAllMessages(t, Options{Dir: dir})
			wantAllMessages(t, Options{Dir: dir})
		})
	}
}

// Without this, the test above would pass though Pebble ignored the forgeries.
func TestTheForgeriesPassForRecords(t *testing.T) {
	for name, forged := range forgeries {
		dir := format1Crash(t, forged)
		must(t, writeFormat(vfs.Default, dir))
		if report, err := Check(Options{Dir: dir}); err != nil || report.Messages != 0 {
			t.Errorf("%s did no harm: %+v, %v", name, report, err)
		}
	}
}

// Pebble's reader of batches panics at this.
func TestAnOldBodyThatEndsWithinAWriteStopsNoUpgrade(t *testing.T) {
	wantAllMessages(t, Options{Dir: format1Crash(t, forgery{numbered: true, garbage: "\x01"})})
}

func TestTheUpgradeIsLoggedOnceAndRewritesNoTable(t *testing.T) {
	var log bytes.Buffer
	opts := Options{Dir: format1Crash(t, forgery{}), Log: slog.New(slog.NewTextHandler(&log, nil))}
	before := snapshot(t, opts.Dir)
	s := &Store{opts: opts.withDefaults(), format: 1}
	must(t, s.upgrade())
	after := snapshot(t, opts.Dir)
	for path, contents := range before {
		if after[path] != contents && !isLog(path) && filepath.Base(path) != formatFile {
			t.Errorf("%s has changed", path)
		}
	}
	wantAllMessages(t, opts)
	if strings.Count(log.String(), "from_format=1 to_format=2") != 1 {
		t.Errorf("the log is %q", &log)
	}
}

func TestADamagedDirectoryKeepsFormat1(t *testing.T) {
	for _, pattern := range []string{"*.log", "*.sst", "MANIFEST-*"} {
		dir := format1Crash(t, forgery{})
		flip(t, filepath.Join(dir, dbDir, pattern), func([]byte) int { return 60 })
		before := snapshot(t, dir)
		if _, err := Open(Options{Dir: dir}); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s: got %v, want a report of damage", pattern, err)
		}
		if !maps.Equal(before, snapshot(t, dir)) {
			t.Errorf("%s: the directory has changed", pattern)
		}
	}
}

func TestAPowerCutAtAnyCallOfTheUpgradeLosesNothing(t *testing.T) {
	disk, rng := vfs.NewCrashableMem(), rand.New(rand.NewPCG(1, 1))
	_, err := vfs.Clone(vfs.Default, disk, format1Crash(t, forgery{}), "data", vfs.CloneSync)
	must(t, errors.Join(err, syncDir(disk, "")))
	var (
		mu   sync.Mutex
		cuts []vfs.FS
	)
	wantAllMessages(t, Options{Dir: "data", FS: errorfs.Wrap(disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		mu.Lock()
		defer mu.Unlock()
		zeroFill := op.Kind == errorfs.OpFileWriteAt && op.Offset > 4*int64(len(zeros))
		for percent := 0; percent <= 100 && op.Kind.ReadOrWrite() == errorfs.OpIsWrite && !zeroFill; percent += 50 {
			cuts = append(cuts, disk.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: percent, RNG: rng}))
		}
		return nil
	}))})
	formats := map[int]int{}
	for _, cut := range cuts {
		format, err := readFormat(cut, "data")
		must(t, err)
		formats[format]++
		wantAllMessages(t, Options{Dir: "data", FS: cut})
	}
	if formats[1] == 0 || formats[2] == 0 {
		t.Errorf("the cuts, by the format that they left: %v", formats)
	}
}
