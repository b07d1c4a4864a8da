package replication

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/handle"
)

// power is what several disks share. While it is locked, none of them begins a write or a sync.
type power struct{ sync.RWMutex }

// before also makes syncs slow, so that a cut finds writes which are not synced yet.
func (p *power) before(op errorfs.Op) error {
	if op.Kind == errorfs.OpFileSync || op.Kind == errorfs.OpFileSyncData {
		time.Sleep(rand.N(4 * time.Millisecond))
	}
	if op.Kind.ReadOrWrite() == errorfs.OpIsWrite {
		p.RLock()
		defer p.RUnlock()
	}
	return nil
}

// progress is how far a message has got. Each stage rules out some outcomes of a power cut.
type progress int

const (
	putConfirmed progress = iota + 1
	ackSent
	ackConfirmed
)

// ledger is what clients have been told of each body.
type ledger struct {
	mu     sync.Mutex
	bodies map[string]progress
}

func (l *ledger) note(body string, p progress) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.bodies[body] = max(l.bodies[body], p)
}

func (l *ledger) snapshot() map[string]progress {
	l.mu.Lock()
	defer l.mu.Unlock()
	return maps.Clone(l.bodies)
}

// work puts two messages for each that it acks, until a request fails.
func (l *ledger) work(t *testing.T, m handle.Mailbox, producer string) {
	for i := 0; ; i++ {
		body := fmt.Sprint(producer, " ", i)
		if _, err := actors.Await(t.Context(), func(done func([]mailbox.ID, error)) { m.Put(actors.Put{Messages: message(body)}, done) }); err != nil {
			return
		}
		if l.note(body, putConfirmed); i%2 == 0 {
			continue
		}
		taken, _ := m.Take(t.Context(), actors.Take{}) // after an error, the next put fails too
		for _, d := range taken {
			if l.note(string(d.Body), ackSent); settle(t, m, d, mailbox.Ack) == nil {
				l.note(string(d.Body), ackConfirmed)
			}
		}
	}
}

// TestAPowerCutOnAllHoldersKeepsWhatWasConfirmed loses all or part of what each disk has not synced.
func TestAPowerCutOnAllHoldersKeepsWhatWasConfirmed(t *testing.T) {
	n, names, supply := newNet(t), []string{"a", "b", "c"}, new(power)
	disks := map[string]*vfs.MemFS{}
	n.disks = map[string]vfs.FS{}
	install := func(name string, disk *vfs.MemFS) {
		disks[name], n.disks[name] = disk, errorfs.Wrap(disk, errorfs.InjectorFunc(supply.before))
	}
	for _, name := range names {
		install(name, vfs.NewCrashableMem())
	}
	agents := n.startHolders(names...)
	agents[0].declare("jobs", mailbox.Settings{})
	told := map[string]progress{}
	for round := range 4 {
		l := &ledger{bodies: maps.Clone(told)}
		var clients sync.WaitGroup
		for i := range 12 {
			m := agents[i%len(agents)].mailbox("jobs")
			clients.Go(func() { l.work(t, m, fmt.Sprint(round, " ", i)) })
		}
		eventually(t, "the clients are at work", func() bool { return len(l.snapshot()) > len(told)+100 })

		supply.Lock()
		told = l.snapshot()
		for i, a := range agents {
			a.setCut(true)
			install(a.name, disks[a.name].CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: round % 2 * 50, RNG: rand.New(rand.NewPCG(uint64(round), uint64(i)))}))
		}
		supply.Unlock()
		for _, a := range agents {
			clients.Go(a.stop)
		}
		clients.Wait()

		// Only a majority comes back at first, so the third's disk cannot make up for theirs.
		for i := range agents {
			j := (round + i) % len(agents)
			member := agents[j].member()
			if agents[j] = agents[j].restart(); i == 1 {
				checkLedger(t, told, contents(t, agents[j].mailbox("jobs")))
			}
			if agents[j].member() != member {
				t.Errorf("%s takes a power cut for a disk that went back", agents[j].name)
			}
		}
		agents[0].awaitHealthy()
	}
}

func checkLedger(t *testing.T, told map[string]progress, held []mailbox.Delivery) {
	t.Helper()
	copies := map[string]int{}
	for _, d := range held {
		if copies[string(d.Body)]++; copies[string(d.Body)] > 1 || told[string(d.Body)] == ackConfirmed {
			t.Fatalf("%q is stored twice, or is back after its ack", d.Body)
		}
	}
	for body, p := range told {
		if p == putConfirmed && copies[body] == 0 {
			t.Fatalf("%q was confirmed, and is lost", body)
		}
	}
}

func TestAHolderWhoseDiskHangsHoldsNobodyUp(t *testing.T) {
	n, supplies := newNet(t), map[string]*power{}
	n.disks = map[string]vfs.FS{}
	for _, name := range []string{"a", "b", "c"} {
		supplies[name] = new(power)
		n.disks[name] = errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(supplies[name].before))
	}
	agents := n.startHolders("a", "b", "c")
	agents[0].declare("jobs", mailbox.Settings{})
	leader, others := leaderOfJobs(t, agents)
	m := others[0].mailbox("jobs")
	func() {
		supplies[leader.name].Lock()
		defer supplies[leader.name].Unlock()
		put(t, m, "while it hangs")
	}()
	leader.awaitHealthy()
	wantBodies(t, leader.mailbox("jobs"), "while it hangs")
}

func TestMarksDoNotPileUpBehindADiskThatHangs(t *testing.T) {
	n, supply := newQuickNet(t), new(power)
	n.disks = map[string]vfs.FS{"a": errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(supply.before))}
	a := n.start("a", t.TempDir())
	c, other := &controller{Node: a.Node}, a.peers.get("other")
	saves := func(synced uint64) bool {
		other.advance(mark{Member: 1, Run: 1}, synced)
		c.keepMarks()
		return !other.advanced
	}
	supply.Lock()
	if !saves(1) || saves(2) {
		t.Error("the first mark was not queued, or the second was queued behind it")
	}
	supply.Unlock()
	if check(t, a.store.Sync(nil)); !saves(3) {
		t.Error("no mark is saved once the disk works again")
	}
}

func TestTheControlLoopDoesNotWaitForTheDiskToNoteThatItIsInformed(t *testing.T) {
	n, supply := newQuickNet(t), new(power)
	n.disks = map[string]vfs.FS{"a": errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(supply.before))}
	a := n.startHolders("a")[0]
	informed := func() bool { return !a.self.Load().Uninformed && !a.informing.Load() }
	eventually(t, "it is informed", informed)
	supply.Lock()
	self := *a.self.Load()
	self.Uninformed = true
	a.self.Store(&self)
	if a.noteInformed(); informed() {
		t.Error("it counts as informed before the sync")
	}
	supply.Unlock()
	eventually(t, "it is informed again", informed)
}
