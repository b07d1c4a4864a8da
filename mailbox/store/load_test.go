package store

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/lyra-mq/lyra/mailbox"
)

func writeRuns(t *testing.T, s *Store, runs ...mailbox.Run) {
	var changes mailbox.Changes
	for _, run := range runs {
		changes.Runs = append(changes.Runs, mailbox.RunChange{Run: run})
	}
	b := s.NewBatch()
	b.Apply(1, changes)
	must(t, s.Sync(b))
}

// If this fails, the change needs a new format and a migration.
func TestGoldenRun(t *testing.T) {
	s := open(t, Options{FS: vfs.NewMem()})
	writeRuns(t, s, mailbox.Run{First: 258, Count: 3, Bytes: 200, At: 5})
	reader := s.NewReader()
	defer reader.Close()
	const want = `"m\x00\x00\x00\x00\x01\x05\x00\x00\x00\x00\x01\x02" "\x03\x90\x03\n"` + "\n"
	if got := quoteRecords(t, reader, mailboxPrefix); got != want {
		t.Errorf("the records are\n%s", got)
	}
}

func TestALoadFindsEachMessageOnceWhateverTheRuns(t *testing.T) {
	for want, runs := range map[string][]mailbox.Run{
		"2 3 4 5 6 7":     nil,
		"2 [3 4] [5 6] 7": {{First: 3, Count: 2}, {First: 5, Count: 2}},
		"[2 3] 4 [5 6 7]": {{First: 2, Count: 2}, {First: 5, Count: 3}},
		"2 [3 4] 5 6 7":   {{First: 3, Count: 2}, {First: 4, Count: 3}}, // They overlap.
		"[2] 3 4 5 6 [7]": {{First: 1, Count: 2}, {First: 7, Count: 5}}, // They count what is not there.
	} {
		s := open(t, Options{FS: vfs.NewMem()})
		fill(t, s, 2, 7, 10)
		writeRuns(t, s, runs...)
		index, middle := s.NewReader(), s.NewReader()
		var got []string
		ledger, err := index.LoadWithRuns(1, func(m mailbox.Stored, _ *mailbox.Mark) { got = append(got, fmt.Sprint(m.Seq)) },
			func(run mailbox.Run) {
				messages, err := middle.Run(1, run)
				must(t, err)
				var seqs []uint64
				for _, m := range messages {
					seqs = append(seqs, m.Seq)
				}
				got = append(got, fmt.Sprint(seqs))
			})
		if strings.Join(got, " ") != want || ledger.Reserved != 8 || err != nil {
			t.Errorf("loaded %v, %+v, %v; want %s", got, ledger, err, want)
		}
		index.Close()
		middle.Close()
	}
}

func TestAMalformedRunIsDamage(t *testing.T) {
	for _, run := range []mailbox.Run{{First: 0, Count: 1}, {First: 1, Count: 0}, {First: 1, Count: -1}, {First: maxSeq, Count: 2}} {
		s := open(t, Options{FS: vfs.NewMem()})
		writeRuns(t, s, run)
		if _, err := s.checkMailbox(1); !errors.Is(err, ErrDamaged) {
			t.Errorf("%+v: %v", run, err)
		}
	}
}

// A put that a young shard has adopted can be from before its clock began.
func TestKeyedPutsLoadInTheOrderInWhichTheyCame(t *testing.T) {
	want := []mailbox.KeyedPut{
		{Key: "reused", At: -5, First: 1, Count: 1},
		{Key: "reused", At: 7, First: 2, Count: 1},
		{Key: "in the same instant", At: 7, First: 3, Count: 1},
	}
	s := open(t, Options{FS: vfs.NewMem()})
	b := s.NewBatch()
	b.Apply(1, mailbox.Changes{Remembered: want})
	must(t, s.Sync(b))
	reader := s.NewReader()
	defer reader.Close()
	if ledger, _, err := reader.ledger(1); err != nil || !slices.Equal(ledger.KeyedPuts, want) {
		t.Errorf("got %+v, %v", ledger.KeyedPuts, err)
	}
}
