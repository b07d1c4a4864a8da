package actors

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

const backlogLen = 100

// backlog is a mailbox whose middle is in runs, and the bodies that it should hold.
type backlog struct {
	*agent
	jobs   *Mailbox
	ids    []mailbox.ID
	bodies []string
}

func newBacklog(a *agent, settings mailbox.Settings) *backlog {
	b := &backlog{agent: a, jobs: a.declare("jobs", settings)}
	for i := range backlogLen {
		b.bodies = append(b.bodies, fmt.Sprint("job ", i, strings.Repeat(".", i%10/9*2000)))
	}
	b.ids = a.put(b.jobs, b.bodies...)
	return b
}

func (b *backlog) reopen(a *agent) { b.agent, b.jobs = a, a.Lookup("jobs") }

func (b *backlog) drop(from, to int) {
	b.ids, b.bodies = slices.Delete(b.ids, from, to), slices.Delete(b.bodies, from, to)
}

// inRuns returns how many messages a start would not read.
func (b *backlog) inRuns() (n int) {
	must(b.t, AwaitErr(b.t.Context(), b.jobs.Flush))
	reader := b.store.NewReader()
	defer reader.Close()
	_, err := reader.LoadWithRuns(b.jobs.number, func(mailbox.Stored, *mailbox.Mark) {}, func(run mailbox.Run) { n += run.Count })
	must(b.t, err)
	return n
}

func (b *backlog) wantMostInRuns() {
	b.t.Helper()
	if n := b.inRuns(); n < len(b.bodies)-5*tinyWindow.RunLength {
		b.t.Fatalf("only %d of %d messages are in runs", n, len(b.bodies))
	}
}

// wantWhole checks the figures before anything loads a run, and then the messages.
func (b *backlog) wantWhole() {
	b.t.Helper()
	var size int64
	for _, body := range b.bodies {
		size += int64((&mailbox.Message{Body: []byte(body)}).Size())
	}
	if got := b.jobs.Stats(); got.Ready != len(b.bodies) || got.Messages() != got.Ready || got.Bytes != size {
		b.t.Fatalf("the figures are %+v, want %d messages of %d bytes", got.Counts, len(b.bodies), size)
	}
	got, err := b.jobs.Peek(b.t.Context(), mailbox.ID{}, 2*backlogLen, nil)
	b.wantDeliveries(got, err, 0, len(b.bodies))
}

func (b *backlog) wantDeliveries(got []mailbox.Delivery, err error, from, to int) {
	b.t.Helper()
	if err != nil || len(got) != to-from {
		b.t.Fatalf("got %d messages, %v; want %d", len(got), err, to-from)
	}
	for i, d := range got {
		if d.ID != b.ids[from+i] || string(d.Body) != b.bodies[from+i] {
			b.t.Fatalf("got %s %.10q, want %s %.10q", d.ID, d.Body, b.ids[from+i], b.bodies[from+i])
		}
	}
}

func TestRequestsReachTheMiddleOfABacklog(t *testing.T) {
	for name, request := range map[string]func(*backlog){
		"peek": func(b *backlog) {
			got, err := b.jobs.Peek(b.t.Context(), b.ids[41], 30, nil)
			b.wantDeliveries(got, err, 42, 72)
		},
		"take": func(b *backlog) {
			got, err := b.jobs.Take(b.t.Context(), Take{Max: 30})
			b.wantDeliveries(got, err, 0, 30)
			for _, d := range got {
				must(b.t, settle(b.jobs, d.ID, mailbox.Ack))
			}
			b.drop(0, 30)
		},
		"remove": func(b *backlog) {
			id := b.ids[50]
			b.jobs.Settle(mailbox.Settlement{ID: id, Verb: mailbox.Remove}, nil)
			b.drop(50, 51)
			if err := settle(b.jobs, id, mailbox.Remove); !errors.Is(err, mailbox.ErrNoMessage) {
				b.t.Errorf("a second removal: %v", err)
			}
		},
		"remove through": func(b *backlog) {
			must(b.t, AwaitErr(b.t.Context(), func(done func(error)) { b.jobs.RemoveThrough(b.ids[49], done) }))
			b.drop(0, 50)
		},
		"claim": func(b *backlog) {
			holder := b.NewHolder()
			got, err := b.jobs.Claim(holder, b.ids[41], 30)
			b.wantDeliveries(got, err, 42, 72)
			one, err := b.jobs.ClaimID(holder, b.ids[85])
			b.wantDeliveries([]mailbox.Delivery{one}, err, 85, 86)
			must(b.t, settle(b.jobs, one.ID, mailbox.Ack))
			for _, d := range got {
				must(b.t, settle(b.jobs, d.ID, mailbox.Ack))
			}
			b.drop(85, 86)
			b.drop(42, 72)
		},
		"purge": func(b *backlog) {
			if n, err := b.jobs.Purge(b.t.Context()); n != backlogLen || err != nil || b.inRuns() > 0 {
				b.t.Errorf("purged %d, %v, and left %d in runs", n, err, b.inRuns())
			}
			b.drop(0, backlogLen)
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBacklog(start(t, store.Options{FS: vfs.NewMem()}), mailbox.Settings{})
			b.wantMostInRuns()
			request(b)
			b.wantMostInRuns()
			b.reopen(b.restart())
			b.wantWhole()
		})
	}
}

func TestRetentionReachesTheMiddleOfABacklog(t *testing.T) {
	b := newBacklog(start(t, store.Options{FS: vfs.NewMem()}), mailbox.Settings{})
	b.wantMostInRuns()
	must(t, b.Configure(b.jobs, func(s *mailbox.Settings) error { s.Retention = time.Nanosecond; return nil }, nil))
	eventually(t, "all have expired", func() bool { return b.jobs.Stats().Totals.Expired == backlogLen })
	b.drop(0, backlogLen)
	b.reopen(b.restart())
	b.wantWhole()
}

func TestDedupReachesTheMiddleOfABacklog(t *testing.T) {
	b := newBacklog(start(t, store.Options{FS: vfs.NewMem()}), mailbox.Settings{})
	setDedup := func(on bool) {
		must(t, b.Configure(b.jobs, func(s *mailbox.Settings) error { s.Dedup = on; return nil }, nil))
	}
	setDedup(true)
	if _, err := tryPut(b.jobs, Put{}, b.bodies[50]); !errors.Is(err, mailbox.ErrDuplicate) || b.inRuns() > 0 {
		t.Errorf("a duplicate: %v, with %d messages in runs", err, b.inRuns())
	}
	setDedup(false)
	b.wantMostInRuns()
	b.wantWhole()
}

// An outbox moves messages that it has only peeked at, so they may be in a run again by then.
func TestAMoveOutOfARunDoublesNothing(t *testing.T) {
	b := newBacklog(start(t, store.Options{FS: vfs.NewMem()}), mailbox.Settings{Transit: true})
	all, err := b.jobs.Peek(t.Context(), mailbox.ID{}, backlogLen, nil)
	must(t, err)
	b.wantMostInRuns()
	_, err = tryPut(b.declare("other", mailbox.Settings{}), Put{Replaces: all[50:60]}, "moved")
	must(t, err)
	b.drop(50, 60)
	b.reopen(b.restart()) // before the mailbox is told
	got, err := b.jobs.Peek(t.Context(), mailbox.ID{}, backlogLen, nil)
	b.wantDeliveries(got, err, 0, len(b.ids))
	b.wantWhole()
}

func TestABacklogOfFormat1GetsItsRuns(t *testing.T) {
	disk := vfs.NewMem()
	opts := store.Options{Dir: powerCutDir, FS: disk}
	b := newBacklog(startWith(t, opts, mailbox.Window{}), mailbox.Settings{})
	b.stop()
	markAsFormat1(t, disk)
	written := 0
	opts.Synced = func(records, _ int, _ time.Duration) { written += records }
	b.reopen(start(t, opts))
	b.wantMostInRuns()
	if b.stop(); written > backlogLen/tinyWindow.RunLength {
		t.Errorf("the first start wrote %d records", written)
	}
	b.reopen(b.restart())
	b.wantWhole()
}

func TestABackupKeepsTheRuns(t *testing.T) {
	b := newBacklog(start(t, store.Options{}), mailbox.Settings{})
	b.wantMostInRuns()
	backup, err := b.store.(localStorage).Backup()
	must(t, err)
	var file bytes.Buffer
	must(t, errors.Join(backup.Write(&file), backup.Close()))
	opts := store.Options{Dir: t.TempDir()}
	must(t, store.Restore(&file, opts))
	b.reopen(startWith(t, opts, mailbox.Window{})) // which makes no runs of its own
	b.wantMostInRuns()
	b.wantWhole()
}

func TestASalvageCountsNoLostMessage(t *testing.T) {
	// Bodies that do not compress fill several blocks of a table, and can be found in it.
	b := &backlog{agent: start(t, store.Options{})}
	b.jobs = b.declare("jobs", mailbox.Settings{})
	for random := rand.NewChaCha8([32]byte{}); len(b.bodies) < 2*backlogLen; {
		body := make([]byte, 900)
		_, _ = random.Read(body)
		b.bodies = append(b.bodies, string(body))
	}
	b.ids = b.put(b.jobs, b.bodies...)
	b.wantMostInRuns()
	b.restart().stop() // which moves the log into a table

	const damaged = backlogLen
	tables, err := filepath.Glob(b.opts.Dir + "/db/*.sst")
	must(t, err)
	logs, err := filepath.Glob(b.opts.Dir + "/db/*.log")
	must(t, err)
	for _, path := range slices.Concat(tables, logs) {
		data, err := os.ReadFile(path)
		must(t, err)
		if i := bytes.Index(data, []byte(b.bodies[damaged][:32])); i >= 0 {
			data[i] ^= 1
			must(t, os.WriteFile(path, data, 0o600))
		}
	}

	opts := store.Options{Dir: t.TempDir()}
	result, err := store.Salvage(b.opts.Dir, opts)
	must(t, err)
	b.reopen(start(t, opts))
	if got := b.jobs.Stats().Ready; got != result.Messages || got >= len(b.ids) || got == 0 {
		t.Fatalf("%d of %d messages are ready, and the salvage kept %d", got, len(b.ids), result.Messages)
	}
	left, err := b.jobs.Peek(t.Context(), mailbox.ID{}, len(b.ids), nil)
	must(t, err)
	firstLost := 0
	for left[firstLost].ID == b.ids[firstLost] {
		firstLost++
	}
	b.drop(firstLost, firstLost+len(b.ids)-result.Messages)
	b.wantMostInRuns()
	b.wantWhole()
}
