package store

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/mailbox"
)

// crashCopy is a copy of a directory as SIGKILL left it, and the messages that it holds.
type crashCopy struct {
	dir      string
	identity string
	held     map[mailbox.ID][]byte
}

const unknownKey = "o is no kind of record"

var mailboxNames = []string{1: "small", 2: "large", 3: "recent"}

// newCrashCopy has small and large messages in a table, and recent ones in the log.
// Some of each have been acked, and one mailbox has been purged.
func newCrashCopy(t *testing.T) crashCopy {
	s, w, rng := open(t, Options{}), crashCopy{"", "", map[mailbox.ID][]byte{}}, rand.NewChaCha8([32]byte{})
	w.identity = s.Identity()
	var b *Batch
	commit := func(write func()) {
		b = s.NewBatch()
		write()
		must(t, s.Sync(b))
	}
	put := func(number, first, last uint64, size int) {
		for seq := first; seq <= last; seq++ {
			m := &mailbox.Message{Body: make([]byte, size)}
			_, _ = rng.Read(m.Body)
			b.Put(number, mailbox.Stored{Seq: seq, Size: uint32(m.Size())}, m)
			w.held[s.ID(number, seq)] = m.Body
		}
	}
	ack := func(number, seq uint64) {
		b.Remove(number, mailbox.Removal{Seq: seq, Size: uint32(len(w.held[s.ID(number, seq)]))})
		delete(w.held, s.ID(number, seq))
	}
	commit(func() {
		for number := uint64(1); number <= 3; number++ {
			b.IssueNumber(number)
			b.Define(Definition{Number: number, Name: mailboxNames[number]})
			b.Reserve(number, 1000)
		}
		put(1, 1, 400, 300)
		put(2, 1, 20, 5000)
		put(2, 21, 21, 300_000)
		put(3, 1, 5, 100)
		b.set([]byte(unknownKey), []byte("kept"), nil)
	})
	must(t, s.db.Flush())
	commit(func() {
		ack(1, 7)
		ack(2, 7)
		b.Apply(3, mailbox.Changes{Cleared: true})
		maps.DeleteFunc(w.held, func(id mailbox.ID, _ []byte) bool { return id.Number() == 3 })
	})
	must(t, s.db.Compact(t.Context(), []byte{0}, []byte{0xff}, false)) // or Pebble's own would race with the copy
	for seq := uint64(6); seq <= 45; seq++ {
		commit(func() { put(3, seq, seq, 200+int(seq%20/19)*40_000) })
	}
	commit(func() { ack(1, 8) })
	commit(func() { put(3, 46, 46, 200) })
	w.dir = killedCopy(t, s)
	return w
}

func (w crashCopy) clone(t *testing.T) crashCopy {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(w.dir)))
	return crashCopy{dir, w.identity, w.held}
}

func (w crashCopy) body(number, seq uint64) []byte {
	for id, body := range w.held {
		if id.Number() == number && id.Seq() == seq {
			return body[:50]
		}
	}
	return nil
}

// file returns the path of the first table, or of the last file of another kind.
func (w crashCopy) file(pattern string) string {
	paths, _ := filepath.Glob(filepath.Join(w.dir, dbDir, pattern))
	if pattern == "*.sst" {
		return paths[0]
	}
	return paths[len(paths)-1]
}

// salvage checks what holds for any damage: the old directory is untouched, the new one
// is sound, no body has changed, and the report covers every message that is missing.
func (w crashCopy) salvage(t *testing.T) (report string, lost, back int) {
	t.Helper()
	before, opts := snapshot(t, w.dir), Options{Dir: t.TempDir()}
	result, err := Salvage(w.dir, opts)
	must(t, err)
	report = strings.Join(slices.Concat(result.Damage, result.Losses), "\n")
	if !maps.Equal(before, snapshot(t, w.dir)) {
		t.Error("the damaged directory has changed")
	}
	if checked, err := Check(opts); err != nil || len(checked.Damage) > 0 || checked.Messages != result.Messages {
		t.Fatalf("the new directory: %+v, %v; the salvage counted %d", checked, err, result.Messages)
	}
	s := open(t, opts)
	reader := s.NewReader()
	defer reader.Close()
	for id, body := range w.held {
		m, _, err := reader.Message(id.Number(), id.Seq())
		if err != nil {
			if lost++; !covers(result.Losses, id) {
				t.Fatalf("%s is lost, and the report says only:\n%s", id, report)
			}
		} else if !bytes.Equal(m.Body, body) || s.ID(id.Number(), id.Seq()) != id || id.Seq() >= s.FirstSeq() {
			t.Fatalf("%s has another body or ID, or could be overwritten", id)
		}
	}
	if value, _ := reader.get([]byte(unknownKey)); string(value) != "kept" && !strings.Contains(report, "bad block") {
		t.Error("a record of an unknown kind was left behind")
	}
	if s.Restores() == "" || s.Identity() != w.identity {
		t.Error("the directory does not know that it was salvaged, or has another identity")
	}
	return report, lost, result.Messages - (len(w.held) - lost)
}

var idPattern = regexp.MustCompile(`[0-9a-f]{8}-[0-9a-f-]{27}`)

// covers reports whether a line says that a message is lost.
func covers(lines []string, id mailbox.ID) bool {
	return slices.ContainsFunc(lines, func(line string) bool {
		if !strings.Contains(line, fmt.Sprintf("%q lost", mailboxNames[id.Number()])) && !strings.Contains(line, fmt.Sprintf(`-%d" lost`, id.Number())) {
			return false
		}
		switch ids, text := idPattern.FindAllString(line, -1), id.String(); {
		case len(ids) == 0:
			return strings.Contains(line, "all the messages")
		case strings.Contains(line, "before"):
			return text < ids[0]
		case strings.Contains(line, "after"):
			return text > ids[0]
		default:
			return ids[0] <= text && text <= ids[len(ids)-1]
		}
	})
}

func TestSalvage(t *testing.T) {
	original := newCrashCopy(t)
	at := func(number, seq uint64, shift int) func([]byte) int {
		return func(data []byte) int { return bytes.Index(data, original.body(number, seq)) + shift }
	}
	// recordOf finds the header of the log record that put a message of the mailbox "recent".
	recordOf := func(seq uint64, shift int) func([]byte) int {
		return func(data []byte) int {
			return bytes.Index(data, messageKey(nil, 3, seq, storedSuffix)) - 2 - 12 - 11 + shift
		}
	}
	lastBlocks := func(back int) func([]byte) int { return func(data []byte) int { return len(data) - back } }
	for name, c := range map[string]struct {
		file       string
		offset     func([]byte) int // nil removes the file
		wipe       int              // how many bytes are overwritten, instead of a flip
		lost, back int              // at most
		says       string
	}{
		"a block of small messages":   {file: "*.sst", offset: at(1, 150, 0), lost: 110, says: `"small" lost up to`},
		"the first block":             {file: "*.sst", offset: at(1, 2, 0), lost: 110, says: `is now "salvaged-1"`},
		"the index of large messages": {file: "*.sst", offset: at(1, 400, 0), lost: 110, says: `"salvaged-2" kept 19 messages without`},
		"a block of large messages":   {file: "*.sst", offset: at(2, 12, 0), lost: 7, says: `"large" lost`},
		"a piece of a message":        {file: "*.sst", offset: lastBlocks(10_000), lost: 1, says: `"large" lost the message`},
		"a table's footer":            {file: "*.sst", offset: lastBlocks(2), says: "bad index or footer"},
		"a table's properties":        {file: "*.sst", offset: lastBlocks(300), says: "bad index or footer"},
		"a record of the log":         {file: "*.log", offset: at(3, 10, 0), lost: 1, says: `"recent" lost the message`},
		"a record of two blocks":      {file: "*.log", offset: at(3, 19, 0), lost: 1, says: `"recent" lost the message`},
		"the last record":             {file: "*.log", offset: at(3, 46, 0), lost: 1, says: "at the end of the log"},
		"a length in the log":         {file: "*.log", offset: recordOf(10, -3)},
		"headers in the log":          {file: "*.log", offset: at(3, 10, 0), wipe: 512, lost: 3, says: `"recent" lost up to`},
		"an ack in the log": {
			file: "*.log", back: 1, says: `"small" kept 1 messages that may have been acked`,
			offset: func(data []byte) int {
				return bytes.Index(data, messageKey(nil, 1, 8, storedSuffix)) + messageKeyLen + 4
			},
		},
		"the manifest":         {file: "MANIFEST-*", offset: lastBlocks(12), says: "manifest cannot be used"},
		"the manifest's start": {file: "MANIFEST-*", offset: func([]byte) int { return 10 }, says: "manifest cannot be used"},
		"no manifest":          {file: "MANIFEST-*", says: "manifest cannot be used"},
		"no FORMAT":            {file: "../FORMAT", says: "FORMAT is missing"},
		"no sync marker":       {file: "../SYNCED", says: "SYNCED is missing"},
		"no lock":              {file: "../LOCK"},
	} {
		t.Run(name, func(t *testing.T) {
			w := original.clone(t)
			path := w.file(c.file)
			switch {
			case c.offset == nil:
				must(t, os.Remove(path))
			case c.wipe > 0:
				data, _ := os.ReadFile(path)
				clear(data[c.offset(data):][:c.wipe])
				must(t, os.WriteFile(path, data, 0o600))
			default:
				flip(t, path, c.offset)
			}
			report, lost, back := w.salvage(t)
			t.Log(report)
			if lost > c.lost || back != c.back || !strings.Contains(report, c.says) || c.says == "" && report != "" {
				t.Errorf("%d messages are lost and %d are back; want at most %d, and %d, and a report with %q", lost, back, c.lost, c.back, c.says)
			}
		})
	}
}

func TestSalvageAccountsForAnyFlippedBit(t *testing.T) {
	if testing.Short() {
		t.Skip("it salvages many directories")
	}
	original, rng := newCrashCopy(t), rand.New(rand.NewPCG(1, 1))
	for i := range 30 {
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			w := original.clone(t)
			flip(t, w.file([]string{"*.sst", "*.log", "MANIFEST-*"}[i%3]), func(data []byte) int {
				if data = bytes.TrimRight(data, "\x00"); i%2 == 0 { // a table's index and footer are at its end
					return len(data) - 1 - rng.IntN(min(len(data), 1500))
				}
				return rng.IntN(len(data))
			})
			if report, lost, _ := w.salvage(t); lost > 110 {
				t.Errorf("%d messages are lost, which is more than a block:\n%s", lost, report)
			}
		})
	}
}

func TestSalvageRefusesWhatItCannotDo(t *testing.T) {
	dir := crashed(t)
	before := snapshot(t, dir)
	for want, dirs := range map[string][2]string{
		"not a Lyra data directory": {t.TempDir(), t.TempDir()},
		"outside it":                {dir, filepath.Join(dir, "new")},
		"not empty":                 {dir, crashed(t)},
	} {
		if _, err := Salvage(dirs[0], Options{Dir: dirs[1]}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if !maps.Equal(before, snapshot(t, dir)) {
		t.Error("the damaged directory has changed")
	}
}

func TestSalvageShortensAnOutboxBatchThatLostMessages(t *testing.T) {
	s := open(t, Options{})
	b, rng := s.NewBatch(), rand.NewChaCha8([32]byte{})
	b.Define(Definition{Number: 1, Name: ":outbox", Settings: mailbox.Settings{Transit: true}})
	for seq := uint64(1); seq <= 5; seq++ {
		m := &mailbox.Message{Body: make([]byte, 40_000)}
		if _, _ = rng.Read(m.Body); seq == 1 {
			m.Transit = &mailbox.Transit{Following: 4}
		}
		b.Put(1, mailbox.Stored{Seq: seq, Size: uint32(m.Size())}, m)
	}
	must(t, s.Sync(b))
	must(t, s.db.Flush())
	dir := killedCopy(t, s)
	flip(t, filepath.Join(dir, dbDir, "*.sst"), func(data []byte) int { return len(data) / 2 })

	reader, _ := salvaged(t, dir)
	wantSeqs(t, reader, 1, 1, 2, 4, 5)
	first, _, err := reader.Message(1, 1)
	must(t, err)
	if first.Transit.Following != 3 {
		t.Errorf("the first message says that %d follow", first.Transit.Following)
	}
}
