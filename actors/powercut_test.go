package actors

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

func TestPowerCutsKeepWhatWasConfirmed(t *testing.T) {
	cuts := 30
	if testing.Short() {
		cuts = 3
	}
	if broken := cutPower(t, cuts, func(fs vfs.FS) vfs.FS { return fs }); broken != "" {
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
	cut                bool
}

func (p *promises) note(f func()) {
	p.Lock()
	defer p.Unlock()
	if !p.cut {
		f()
	}
}

const powerCutDir = "/lyra/data"

// powerCut copies a disk as a power cut would leave it, just before a call that writes.
type powerCut struct {
	*promises
	disk, left *vfs.MemFS
	crash      vfs.CrashCloneCfg
	// calls is how many calls are still let through.
	calls int
	// awaitsReuse holds the count back until Pebble asks to reuse one of this run's logs.
	awaitsReuse bool
	logs        map[string]bool
}

func (c *powerCut) before(op errorfs.Op) error {
	c.Lock()
	defer c.Unlock()
	switch {
	case op.Kind == errorfs.OpCreate && strings.HasSuffix(op.Path, ".log"):
		c.logs[op.Path] = true
	case op.Kind == errorfs.OpReuseForWrite, op.Kind == errorfs.OpRemove && c.logs[op.Path]:
		c.awaitsReuse = false
	case op.Kind == errorfs.OpFileWriteAt && op.Offset > 0 && c.crash.RNG.IntN(32) > 0:
		return nil // most calls would otherwise be those that fill a log with zeros
	}
	if c.cut || c.awaitsReuse || op.Kind.ReadOrWrite() != errorfs.OpIsWrite {
		return nil
	}
	if c.calls--; c.calls < 0 { // no promise is noted from here on
		c.cut, c.left = true, c.disk.CrashClone(c.crash)
	}
	return nil
}

// cutPower runs a load that puts, acks and dead-letters, and cuts the power again and
// again: under the load, during a start, during the step from format 1, and just after
// a log has been replaced. It returns the first broken promise.
func cutPower(t *testing.T, cuts int, wrap func(vfs.FS) vfs.FS) string {
	rng, disk := rand.New(rand.NewPCG(1, 2)), vfs.NewCrashableMem()
	p := &promises{put: map[string]bool{}, acking: map[string]bool{}, acked: map[string]bool{}}
	for round := 0; ; round++ {
		c := &powerCut{
			promises: p, disk: disk, logs: map[string]bool{},
			crash: vfs.CrashCloneCfg{UnsyncedDataPercent: (round + round/3) % 3 * 40, RNG: rand.New(rand.NewPCG(3, uint64(round)))},
		}
		bodyBytes := 600
		switch {
		case round%15 == 3:
			c.calls, c.awaitsReuse, bodyBytes = rng.IntN(40), true, 30_000
		case round%3 == 0:
			c.calls = 150 + rng.IntN(300)
		case round%3 == 1:
			c.calls = rng.IntN(60)
		default:
			c.calls = rng.IntN(20)
			markAsFormat1(t, disk)
		}
		p.cut = false
		a := start(t, store.Options{Dir: powerCutDir, FS: wrap(errorfs.Wrap(disk, errorfs.InjectorFunc(c.before)))})
		dead := a.declare("dead", mailbox.Settings{})
		jobs := a.declare("jobs", mailbox.Settings{MaxDeliveries: 1, DeadLetter: "dead", Lease: new(time.Hour)})
		eventually(t, "dead letters have moved", func() bool { return jobs.Stats().Delayed == 0 })
		if broken := p.check(t, jobs, dead); broken != "" || round == cuts {
			a.stop()
			return broken
		}

		ctx, cancel := context.WithCancel(t.Context())
		var load sync.WaitGroup
		files := ownFiles(t, disk)
		for worker := range 8 {
			filler := files[worker%len(files)]
			filler = strings.Repeat(filler, 3*bodyBytes/len(filler)+1)
			load.Go(func() { p.work(ctx, jobs, fmt.Sprint(round, ".", worker), filler[:3*bodyBytes]) })
		}
		eventually(t, "the power is cut", func() bool {
			p.Lock()
			defer p.Unlock()
			return p.cut
		})
		cancel()
		load.Wait()
		a.stop()
		disk = c.left
	}
}

func markAsFormat1(t *testing.T, disk vfs.FS) {
	f, err := disk.OpenReadWrite(powerCutDir+"/FORMAT", vfs.WriteCategoryUnspecified)
	must(t, err)
	_, err = f.WriteAt([]byte("lyra data format 1\n"), 0)
	must(t, errors.Join(err, f.Sync(), f.Close()))
}

// ownFiles returns the beginnings of the store's logs, manifests and tables, for bodies that look like them.
func ownFiles(t *testing.T, disk vfs.FS) (files []string) {
	names, err := disk.List(powerCutDir + "/db")
	must(t, err)
	slices.Sort(names)
	for _, name := range slices.Backward(names) {
		f, err := disk.Open(powerCutDir + "/db/" + name)
		if err != nil {
			continue // Pebble has just deleted it
		}
		data, err := io.ReadAll(io.LimitReader(f, 64<<10))
		must(t, errors.Join(err, f.Close()))
		if text := strings.TrimRight(string(data), "\x00"); text != "" {
			files = append(files, text)
		}
	}
	return files
}

func (p *promises) work(ctx context.Context, m *Mailbox, prefix, filler string) {
	for i := 0; ctx.Err() == nil; i++ {
		body := fmt.Sprint(prefix, ".", i, " ", filler[:i%4*len(filler)/3])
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

// peekAll goes on until there are no more, since one peek ends at 8 MiB.
func peekAll(t *testing.T, m *Mailbox) (all []mailbox.Delivery) {
	for after := (mailbox.ID{}); ; after = all[len(all)-1].ID {
		page, err := m.Peek(t.Context(), after, 1<<30, nil)
		if must(t, err); len(page) == 0 {
			return all
		}
		all = append(all, page...)
	}
}

func (p *promises) check(t *testing.T, mailboxes ...*Mailbox) string {
	found := map[string]int{}
	for _, m := range mailboxes {
		counted := m.Stats().Messages() // before the peek loads the runs
		all := peekAll(t, m)
		if counted != len(all) {
			return fmt.Sprintf("%s counts %d messages, and holds %d", m.name, counted, len(all))
		}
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
