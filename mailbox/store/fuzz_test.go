package store

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/lyra-mq/lyra/mailbox"
)

// storeOfAllKinds returns a store with a record of each kind that a Reader parses.
func storeOfAllKinds(f *testing.F, number uint64) *Store {
	s, err := Open(Options{Dir: "data", FS: vfs.NewMem()})
	if err != nil {
		f.Fatal(err)
	}
	f.Cleanup(func() { _ = s.Close() })
	b := s.NewBatch()
	b.IssueNumber(testShard.Number() + 1)
	b.SetLogEntry(testShard, LogEntry{Index: 1, Term: 2, Data: []byte("data")})
	b.Define(Definition{Number: number, Name: "jobs", Settings: mailbox.Settings{MaxDeliveries: 3}})
	b.Reserve(number, 100)
	b.SetPosition(number, "stream", 7)
	for i, m := range []*mailbox.Message{format2Message(), {Body: make([]byte, inlineBytes)}, {}} {
		b.Put(number, mailbox.Stored{Seq: uint64(i + 1), Size: uint32(m.Size())}, m)
	}
	b.Apply(number, mailbox.Changes{
		Marks:      []mailbox.Mark{{Seq: 1, Deliveries: 1, Token: 5, Reason: "why"}},
		Runs:       []mailbox.RunChange{{Run: mailbox.Run{First: 2, Count: 2}}},
		Remembered: []mailbox.KeyedPut{{Key: "key", At: 5, Count: 2, First: 1, Skipped: "\x02", Issuer: mailbox.NewID(1, 2, 0)}},
	})
	if err := s.Sync(b); err != nil {
		f.Fatal(err)
	}
	return s
}

// FuzzRecords adds or replaces one record of a store. Each read must work or report damage,
// and a load must find the same messages with the runs as without them.
func FuzzRecords(f *testing.F) {
	const number = 1
	s := storeOfAllKinds(f, number)
	seeds := s.NewReader()
	defer seeds.Close()
	if err := seeds.scan(nil, func(key, value []byte) error {
		f.Add(bytes.Clone(key), bytes.Clone(value))
		return nil
	}); err != nil {
		f.Fatal(err)
	}
	f.Add(mailboxKey(nil, testShard.Number(), reservedKind), []byte{0xff})
	f.Add(messageKey(nil, number, 0, markSuffix), appendMark(nil, mailbox.Mark{}))
	f.Fuzz(func(t *testing.T, key, value []byte) {
		if len(key) == 0 {
			t.Skip("no key is empty")
		}
		changed := s.db.NewIndexedBatch()
		defer func() { must(t, changed.Close()) }()
		must(t, changed.Set(key, value, nil))
		first, _ := changed.NewIter(nil)
		second, _ := changed.NewIter(nil)
		index, contents := &Reader{iter: first}, &Reader{iter: second}
		defer index.Close()
		defer contents.Close()
		sound := func(err error) bool {
			if err != nil && !errors.Is(err, ErrDamaged) {
				t.Errorf("%v is not marked as damage", err)
			}
			return err == nil
		}

		var all, withRuns []uint64
		_, err := index.Load(number, func(m mailbox.Stored, _ *mailbox.Mark) {
			all = append(all, m.Seq)
			_, _, _, err := contents.Head(number, m.Seq)
			sound(err)
		})
		visit := func(m mailbox.Stored, _ *mailbox.Mark) { withRuns = append(withRuns, m.Seq) }
		_, runsErr := index.LoadWithRuns(number, visit, func(run mailbox.Run) {
			messages, err := contents.Run(number, run)
			sound(err)
			for _, m := range messages {
				visit(m, nil)
			}
		})
		if sound(runsErr); sound(err) && !slices.Equal(all, withRuns) {
			t.Errorf("a load finds %v, and with the runs %v", all, withRuns)
		}
		_, _, err = index.Mailboxes()
		sound(err)
		_, err = index.eras(s.agent)
		sound(err)
		_, err = index.highestReserved()
		sound(err)
		_, err = index.LastNumber(testShard)
		sound(err)
		sound(index.LogEntries(testShard, 1, math.MaxUint64, func(LogEntry) {}))
		if agent, err := parseAgent(value); err == nil && len(agent.Eras) == 0 {
			t.Error("the agent has no era")
		}
		if commit, err := parseCommit(value); err == nil {
			if again, err := parseCommit(commit.append(nil)); err != nil || again != commit {
				t.Errorf("%+v does not survive being written: %v", commit, err)
			}
		}
	})
}

// FuzzSmallFiles requires that FORMAT gives a known format, and that a sync marker says only what it holds.
func FuzzSmallFiles(f *testing.F) {
	f.Add(fmt.Appendf(nil, formatText, formatVersion))
	s := storeOfAllKinds(f, 1)
	marker, _ := readSmall(s.opts.FS, s.path(syncMarkerFile))
	f.Add(marker)
	f.Fuzz(func(t *testing.T, data []byte) {
		if format, err := parseFormat(data); err == nil && (format < 1 || format > formatVersion) {
			t.Errorf("format %d is accepted", format)
		}
		s := &Store{opts: Options{FS: vfs.NewMem()}.withDefaults()}
		must(t, writeFile(s.opts.FS, syncMarkerFile, bytes.NewReader(bytes.Clone(data)))) // Under -race, a write garbles its input.
		for _, slot := range []int{commitSlot, manifestSlot} {
			if first, _, err := s.readSyncMarker(slot); err != nil || first != 0 && first != parseUint(data[slot*slotLen:][:8]) {
				t.Errorf("slot %d has %d, %v", slot, first, err)
			}
		}
	})
}

// FuzzUnpack requires that a backup writes nothing outside the database's directory.
func FuzzUnpack(f *testing.F) {
	backup, err := storeOfAllKinds(f, 1).Backup()
	if err != nil {
		f.Fatal(err)
	}
	var file bytes.Buffer
	if err := errors.Join(backup.Write(&file), backup.Close()); err != nil {
		f.Fatal(err)
	}
	f.Add(file.Bytes())
	f.Fuzz(func(t *testing.T, data []byte) {
		s := &Store{opts: Options{Dir: "data", FS: vfs.NewMem()}.withDefaults()}
		_ = s.unpack(tar.NewReader(bytes.NewReader(data)))
		for dir, only := range map[string]string{"": "data", "data": dbDir} {
			if names, _ := s.opts.FS.List(dir); len(names) > 0 && !slices.Equal(names, []string{only}) {
				t.Errorf("%q holds %q", dir, names)
			}
		}
	})
}
