package replication

import (
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/bindings"
	"github.com/lyra-mq/lyra/routing/internal/handle"
	"github.com/lyra-mq/lyra/routing/internal/replication/leader"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

func TestALocalMailboxIsConverted(t *testing.T) {
	agents := newQuickNet(t).startHolders("a", "b", "c")
	a, bodies := agents[0], numbered("old", 2000)
	local, _, err := a.finder.Declare(t.Context(), "jobs", mailbox.Settings{}, nil)
	check(t, err)
	_, err = local.Rebind(t.Context(), bindings.Edit{Add: []topics.Filter{{Text: "news"}}}, nil)
	check(t, err)
	put(t, local, "leased")
	leased := takeOne(t, local)
	put(t, local, bodies...)

	converted, began := make(chan error), time.Now()
	go func() { converted <- a.Convert(t.Context(), "jobs", mailbox.Settings{}) }()
	m := agents[1].mailbox("jobs")
	put(t, m, "new")
	waited := time.Since(began)
	check(t, <-converted)
	check(t, settle(t, a.finder.ByID(leased.ID), leased, mailbox.Ack))
	eventually(t, "the local mailbox is gone", local.Gone)
	put(t, local, "through the old handle")
	place := len(bodies)
	if waited >= leader.GateLimit { // The machine is so slow that the put did not wait for all older messages.
		place = min(place, max(0, slices.IndexFunc(contents(t, m), func(d mailbox.Delivery) bool { return string(d.Body) == "new" })))
	}
	wantBodies(t, m, append(slices.Insert(bodies, place, "new"), "through the old handle")...)
	if found := agents[2].finder.Subscribers("news", nil); len(found) != 1 {
		t.Errorf("the binding has %d subscribers", len(found))
	}
}

func TestAPutThatIsRepeatedAcrossAConversionIsStoredOnce(t *testing.T) {
	agents := newQuickNet(t).startHolders("a", "b", "c")
	putOnce := func(m handle.Mailbox) []mailbox.ID {
		return must(actors.Await(t.Context(), func(done func([]mailbox.ID, error)) {
			m.Put(actors.Put{Messages: message("once"), IdempotencyKey: "k"}, done)
		}))
	}
	local, _, err := agents[0].finder.Declare(t.Context(), "jobs", mailbox.Settings{}, nil)
	check(t, err)
	first := putOnce(local)
	check(t, agents[0].Convert(t.Context(), "jobs", mailbox.Settings{}))

	leader, others := leaderOfJobs(t, agents)
	m := others[0].mailbox("jobs")
	beforeFailover := putOnce(m)
	leader.stop()
	if afterFailover := putOnce(m); !slices.Equal(beforeFailover, first) || !slices.Equal(afterFailover, first) {
		t.Errorf("the repeats got %v and %v, want %v", beforeFailover, afterFailover, first)
	}
	wantBodies(t, m, "once")
}

func TestAConversionKeepsCountsOfDeliveriesAndDelays(t *testing.T) {
	a := newQuickNet(t).startHolders("a")[0]
	local, _, err := a.finder.Declare(t.Context(), "jobs", mailbox.Settings{}, nil)
	check(t, err)
	put(t, local, "failed twice", "new")
	check(t, settle(t, local, takeOne(t, local), mailbox.Nack))
	delay := mailbox.Settlement{ID: takeOne(t, local).ID, Verb: mailbox.Nack, For: time.Hour}
	check(t, actors.AwaitErr(t.Context(), func(done func(error)) { local.Settle(delay, done) }))
	check(t, a.Convert(t.Context(), "jobs", mailbox.Settings{}))
	eventually(t, "the local mailbox is gone", local.Gone)
	for range 2 {
		all := contents(t, a.mailbox("jobs"))
		if len(all) != 2 || all[0].Deliveries != 2 || all[0].Phase != mailbox.Delayed || all[1].Deliveries != 0 || all[1].Phase != mailbox.Ready {
			t.Fatalf("the mailbox holds %+v", all)
		}
		a.stop()
		a = a.restart()
	}
}

func TestAReadyMessageOnItsWayCannotBeDelayedByAWallClockThatGoesBack(t *testing.T) {
	a := newQuickNet(t).startHolders("a")[0]
	local, _, err := a.finder.Declare(t.Context(), "jobs", mailbox.Settings{}, nil)
	check(t, err)
	put(t, local, "waits")
	_, _, err = a.Declare(t.Context(), "jobs", mailbox.Settings{MaxMessages: new(int64(0))}, nil)
	check(t, err)
	eventually(t, "it is on its way", func() bool { return a.client.Transfer().Waiting("jobs") == 1 })
	waiting := must(a.registry.Lookup(":replicated/jobs").Peek(t.Context(), mailbox.ID{}, 1, nil))
	if notBefore := waiting[0].NotBefore; notBefore.IsZero() || notBefore.Year() > 1970 {
		t.Errorf("it is ready only from %v", notBefore)
	}
}

func TestAConversionMovesAReadyMessageThatIsPastALoweredLimit(t *testing.T) {
	a := newQuickNet(t).startHolders("a")[0]
	a.declare("dead", mailbox.Settings{})
	local, _, err := a.finder.Declare(t.Context(), "jobs", mailbox.Settings{}, nil)
	check(t, err)
	put(t, local, "failed once")
	check(t, settle(t, local, takeOne(t, local), mailbox.Nack))
	lowered := mailbox.Settings{MaxDeliveries: 1, DeadLetter: "dead"}
	check(t, local.Configure(t.Context(), func(s *mailbox.Settings) error { *s = lowered; return nil }, nil))
	check(t, a.Convert(t.Context(), "jobs", lowered))
	eventually(t, "the local mailbox is gone", local.Gone)
	wantBodies(t, a.mailbox("jobs"), "failed once")
}

func TestAnOutboxsPutWaitsForAConversionsMessages(t *testing.T) {
	a, began := newQuickNet(t).startHolders("a")[0], time.Now()
	m, _, err := a.client.Convert(t.Context(), "jobs", mailbox.Settings{Replicated: true})
	check(t, err)
	stored := make(chan error, 1)
	shipped := actors.Put{Messages: message("new"), Sender: "other", From: &actors.Position{Stream: "outbox", Last: 1}}
	m.Put(shipped, func(_ []mailbox.ID, err error) { stored <- err })
	handOver(t, a, "old")
	eventually(t, "the old message has arrived", func() bool { return a.client.Transfer().Waiting("jobs") == 0 })
	if time.Since(began) >= leader.GateLimit {
		t.Skip("the machine is so slow that the put has stopped waiting")
	}
	m.Converted()
	check(t, <-stored)
	wantBodies(t, m, "old", "new")
}

func TestARefusedDeadLetterDoesNotKeepItsGroupFromAConversion(t *testing.T) {
	a := newQuickNet(t).startHolders("a")[0]
	a.declare("dead", mailbox.Settings{MaxBodyBytes: new(int64(3))})
	settings := mailbox.Settings{MaxDeliveries: 1, DeadLetter: "dead"}
	local, _, err := a.finder.Declare(t.Context(), "jobs", settings, nil)
	check(t, err)
	group := actors.Put{Messages: []*mailbox.Message{{Body: []byte("poison"), Group: "g"}, {Body: []byte("next"), Group: "g"}}}
	must(actors.Await(t.Context(), func(done func([]mailbox.ID, error)) { local.Put(group, done) }))
	check(t, settle(t, local, takeOne(t, local), mailbox.Nack))
	check(t, a.Convert(t.Context(), "jobs", settings))
	if d := takeOne(t, a.mailbox("jobs")); string(d.Body) != "next" {
		t.Errorf("a take got %q", d.Body)
	}
}

// interrupted is a Source that runs a function before it looks for subscribers.
type interrupted struct {
	handle.Source
	by func()
}

func (s interrupted) Subscribers(topic string) []handle.Mailbox {
	s.by()
	return s.Source.Subscribers(topic)
}

func TestAPublishFindsAMailboxOnceThoughItIsConvertedMeanwhile(t *testing.T) {
	a := newQuickNet(t).startHolders("a")[0]
	local, _, err := a.finder.Declare(t.Context(), "jobs", mailbox.Settings{}, nil)
	check(t, err)
	must(local.Rebind(t.Context(), bindings.Edit{Add: []topics.Filter{{Text: "news"}}}, nil))
	convert := func() { check(t, a.Convert(t.Context(), "jobs", mailbox.Settings{})) }
	finder := handle.Finder{Local: a.finder.Local, Elsewhere: interrupted{a.Node, convert}}
	if found := finder.Subscribers("news", nil); len(found) != 1 {
		t.Errorf("%d subscribers", len(found))
	}
}

func TestALeaseInTheLocalMailboxKeepsTheReplicatedOneInUse(t *testing.T) {
	a := newNet(t).startHolders("a")[0]
	local, _, err := a.finder.Declare(t.Context(), "jobs", mailbox.Settings{}, nil)
	check(t, err)
	put(t, local, "long job", "next")
	takeOne(t, local)
	m, _, err := a.client.Declare(t.Context(), "jobs", mailbox.Settings{DeleteWhenUnused: new(time.Duration(0))}) // as another agent would
	if err == nil {
		eventually(t, "a message arrives", func() bool { stats, _ := m.Stats(t.Context()); return stats.Ready == 1 || m.Gone() })
	}
	if err != nil || m.Gone() {
		t.Skip("the machine is so slow that the mailbox has gone before the conversion began")
	}
	time.Sleep(6 * time.Second) // past the wait that follows a declare
	wantBodies(t, m, "next")
}

func TestADelayedMessagePastALoweredLimitKeepsItsGroupsOrder(t *testing.T) {
	a := newQuickNet(t).startHolders("a")[0]
	a.declare("dead", mailbox.Settings{})
	local, _, err := a.finder.Declare(t.Context(), "jobs", mailbox.Settings{}, nil)
	check(t, err)
	group := actors.Put{Messages: []*mailbox.Message{{Body: []byte("first"), Group: "g"}, {Body: []byte("second"), Group: "g"}}}
	must(actors.Await(t.Context(), func(done func([]mailbox.ID, error)) { local.Put(group, done) }))
	delay := mailbox.Settlement{ID: takeOne(t, local).ID, Verb: mailbox.Nack, For: time.Second}
	check(t, actors.AwaitErr(t.Context(), func(done func(error)) { local.Settle(delay, done) }))
	lowered := mailbox.Settings{MaxDeliveries: 1, DeadLetter: "dead"}
	check(t, local.Configure(t.Context(), func(s *mailbox.Settings) error { *s = lowered; return nil }, nil))
	check(t, a.Convert(t.Context(), "jobs", lowered))
	eventually(t, "the local mailbox is gone", local.Gone)
	wantBodies(t, a.mailbox("jobs"), "first", "second")
}

// fillingFS is a disk that has no room once it is told so.
type fillingFS struct {
	vfs.FS
	full atomic.Bool
}

func (fs *fillingFS) GetDiskUsage(path string) (vfs.DiskUsage, error) {
	if fs.full.Load() {
		return vfs.DiskUsage{TotalBytes: 1 << 40, UsedBytes: 1 << 40}, nil
	}
	return fs.FS.GetDiskUsage(path)
}

func (fs *fillingFS) fill(t *testing.T, of *testAgent) {
	fs.full.Store(true)
	eventually(t, "the agent knows that its disk is full", func() bool { now, _ := of.store.Now(); return of.store.CheckRoom(now, 1) != nil })
}

func TestAConversionEmptiesAFullDisk(t *testing.T) {
	n, disk := newQuickNet(t), &fillingFS{FS: vfs.Default}
	n.disks = map[string]vfs.FS{"full": disk}
	a, full := n.startHolders("a")[0], n.start("full", t.TempDir())
	local, _, err := full.finder.Declare(t.Context(), "jobs", mailbox.Settings{}, nil)
	check(t, err)
	bodies := numbered("job", 2*convertBatch+1)
	put(t, local, bodies...)
	disk.fill(t, full)
	m := a.declare("jobs", mailbox.Settings{})
	eventually(t, "the local mailbox is gone", local.Gone)
	wantBodies(t, m, bodies...)
}

func TestALocalBindingStaysUntilEveryAgentHasHeardOfTheReplicatedOne(t *testing.T) {
	n := newQuickNet(t)
	a, away := n.startHolders("a")[0], n.start("away", t.TempDir())
	local, _, err := a.finder.Declare(t.Context(), "jobs", mailbox.Settings{}, nil)
	check(t, err)
	kept, dropped := topics.Filter{Text: "kept"}, topics.Filter{Text: "dropped"}
	must(local.Rebind(t.Context(), bindings.Edit{Add: []topics.Filter{kept, dropped}}, nil))
	away.setCut(true)
	check(t, a.Convert(t.Context(), "jobs", mailbox.Settings{}))
	m := a.mailbox("jobs")
	eventually(t, "the bindings are copied", func() bool { return len(must(m.Bindings(t.Context()))) == 2 })
	must(m.Rebind(t.Context(), bindings.Edit{Remove: []topics.Filter{dropped}}, nil))
	eventually(t, "the unsubscribe holds", func() bool { return len(a.finder.Subscribers("dropped", nil)) == 0 })
	if bound, _ := local.Bindings(t.Context()); !bound[kept] {
		t.Fatal("the local binding has gone, though it is all that an agent knows of")
	}
	away.setCut(false)
	eventually(t, "the local mailbox is gone", local.Gone)
	if found := away.finder.Subscribers("kept", nil); !slices.Contains(found, away.mailbox("jobs")) {
		t.Errorf("the agent finds %v", found)
	}
}

func TestNoConversionBeginsWhileTheHoldersAreFull(t *testing.T) {
	n, disk := newQuickNet(t), &fillingFS{FS: vfs.Default}
	n.disks = map[string]vfs.FS{"a": disk}
	a := n.startHolders("a")[0]
	local, _, err := a.finder.Declare(t.Context(), "jobs", mailbox.Settings{}, nil)
	check(t, err)
	put(t, local, "job")
	disk.fill(t, a)
	if err := a.Convert(t.Context(), "jobs", mailbox.Settings{}); !errors.Is(err, mailbox.ErrDiskFull) {
		t.Fatalf("got %v", err)
	}
	takeOne(t, a.mailbox("jobs"))
}
