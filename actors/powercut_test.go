package actors

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

func TestPowerCutsKeepWhatWasConfirmed(t *testing.T) {
	if broken := cutPower(t, 12, func(fs vfs.FS) vfs.FS { return fs }); broken != "" {
		t.Fatal(broken)
	}
}

func TestThePowerCutTestNeedsTheSync(t *testing.T) {
	if broken := cutPower(t, 1, func(fs vfs.FS) vfs.FS { return unsyncedLog{fs} }); broken == "" {
		t.Fatal("a store whose log is never synced passed")
	}
}

// unsyncedLog takes the sync out of Pebble's log.
type unsyncedLog struct{ vfs.FS }

type unsyncedFile struct{ vfs.File }

func (unsyncedFile) Sync() error     { return nil }
func (unsyncedFile) SyncData() error { return nil }

func (u unsyncedLog) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	f, err := u.FS.Create(name, category)
	if strings.HasSuffix(name, ".log") {
		f = unsyncedFile{f}
	}
	return f, err
}

// promises is what clients have been told.
type promises struct {
	sync.Mutex
	put, acking, acked map[string]bool
	count              int
	cut                bool
}

func (p *promises) note(f func()) {
	p.Lock()
	defer p.Unlock()
	if !p.cut {
		p.count++
		f()
	}
}

// cutPower runs a load that puts, acks and dead-letters, and cuts the power
// under it again and again. It returns the first broken promise.
func cutPower(t *testing.T, cuts int, wrap func(vfs.FS) vfs.FS) string {
	rng, disk := rand.New(rand.NewPCG(1, 2)), vfs.NewCrashableMem()
	p := &promises{put: map[string]bool{}, acking: map[string]bool{}, acked: map[string]bool{}}
	for round := 0; ; round++ {
		a := start(t, store.Options{Dir: "/lyra/data", FS: wrap(disk)})
		dead := a.declare("dead", mailbox.Settings{})
		jobs := a.declare("jobs", mailbox.Settings{MaxDeliveries: 1, DeadLetter: "dead", Lease: new(time.Hour)})
		eventually(t, "dead letters have moved", func() bool { return jobs.Stats().Delayed == 0 })
		if broken := p.check(t, jobs, dead); broken != "" || round == cuts {
			return broken
		}

		p.cut, p.count = false, 0
		ctx, cancel := context.WithCancel(t.Context())
		var load sync.WaitGroup
		for worker := range 8 {
			load.Go(func() { p.work(ctx, jobs, fmt.Sprint(round, ".", worker)) })
		}
		target := 100 + rng.IntN(400)
		eventually(t, "the load has run", func() bool {
			p.Lock()
			defer p.Unlock()
			if p.cut = p.count >= target; p.cut { // no promise is noted during the cut
				disk = disk.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: round % 3 * 40, RNG: rng})
			}
			return p.cut
		})
		cancel()
		load.Wait()
		a.stop()
	}
}

func (p *promises) work(ctx context.Context, m *Mailbox, prefix string) {
	for i := 0; ctx.Err() == nil; i++ {
		body := fmt.Sprint(prefix, ".", i, strings.Repeat(" ", i%4*600))
		if _, err := tryPut(m, Put{}, body); err == nil {
			p.note(func() { p.put[body] = true })
		}
		taken, _ := m.Take(ctx, Take{})
		if len(taken) == 0 || i%3 == 0 {
			continue
		}
		if body := string(taken[0].Body); i%3 == 1 {
			_ = settle(m, taken[0].ID, mailbox.Nack)
		} else {
			p.note(func() { p.acking[body] = true })
			if settle(m, taken[0].ID, mailbox.Ack) == nil {
				p.note(func() { p.acked[body] = true })
			}
		}
	}
}

func (p *promises) check(t *testing.T, mailboxes ...*Mailbox) string {
	found := map[string]int{}
	for _, m := range mailboxes {
		all, err := m.Peek(t.Context(), mailbox.ID{}, 1<<30, nil)
		must(t, err)
		for _, d := range all {
			body := string(d.Body)
			if found[body]++; found[body] > 1 || p.acked[body] {
				return fmt.Sprintf("%.20q is there twice, or came back after its ack", body)
			}
		}
	}
	for body := range p.put {
		if found[body] == 0 && !p.acking[body] {
			return fmt.Sprintf("%.20q was confirmed, and is lost", body)
		}
	}
	return ""
}
