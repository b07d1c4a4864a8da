package replication

import (
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/handle"
	"github.com/lyra-mq/lyra/routing/internal/replication/forward"
	"github.com/lyra-mq/lyra/routing/internal/replication/leader"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
)

// These tests end an agent's sessions at a chosen moment, and look at what its clients notice.

// forwarder is an agent without a control loop, whose link to a single holder is the test's to break.
type forwarder struct {
	*forward.Client
	t      *testing.T
	holder *testAgent
	link   *testLink
	store  *store.Store
}

// testLink is both a forward.Route and a leader.Client.
type testLink struct {
	from         *forward.Client
	to           *Node
	losesReplies atomic.Bool
	// delayed, unless nil, gets the requests in place of the holder.
	delayed atomic.Pointer[chan *protocol.Request]
}

func (l *testLink) Send(request *protocol.Request) {
	if delayed := l.delayed.Load(); delayed != nil {
		*delayed <- request
	} else {
		l.to.serve(l, request)
	}
}

func (*testLink) Identity() string { return "forwarder" }

func (l *testLink) Reply(reply *protocol.Reply) {
	if !l.losesReplies.Load() {
		l.from.Receive(reply)
	}
}

func startForwarder(t *testing.T, mailboxes ...string) *forwarder {
	f := &forwarder{t: t, holder: newQuickNet(t).startHolders("a")[0]}
	for _, name := range mailboxes {
		f.holder.declare(name, mailbox.Settings{})
	}
	log, st := slog.New(slog.DiscardHandler), must(store.Open(store.Options{Dir: t.TempDir()}))
	registry := must(actors.Start(st, mailbox.DefaultLimits(), log))
	f.Client = must(forward.Start(forward.Config{
		Store: st, Registry: registry, Limits: mailbox.DefaultLimits(), Log: log, Changed: func(protocol.Entry) {}, Attached: func() {},
	}))
	f.store = st
	f.SetTag(f.holder.plan.Load().tag())
	t.Cleanup(func() {
		f.link.losesReplies.Store(true)
		f.Close()
		registry.Close()
		check(t, st.Close())
	})
	f.connect()
	return f
}

func (f *forwarder) connect() {
	eventually(f.t, "the holder leads", f.holder.client.Attached)
	f.link = &testLink{from: f.Client, to: f.holder.Node}
	for s := range f.holder.leaders {
		f.SetLeader(store.Shard(s), f.holder.leaders[s].Load().Epoch(), f.link)
	}
	eventually(f.t, "the forwarder has its sessions", f.Attached)
}

func (f *forwarder) breakLink() {
	f.link.losesReplies.Store(true)
	for s := range f.holder.leaders {
		f.holder.leaders[s].Load().Disconnect(f.link)
	}
}

func (f *forwarder) changeLeader() {
	f.link.losesReplies.Store(true)
	f.holder.stop()
	f.holder = f.holder.restart()
}

// forEachInterruption runs a test for both ways in which sessions end. After interrupt, it must call connect.
func forEachInterruption(t *testing.T, test func(t *testing.T, f *forwarder, interrupt func())) {
	t.Parallel()
	for name, interrupt := range map[string]func(*forwarder){"broken link": (*forwarder).breakLink, "new leader": (*forwarder).changeLeader} {
		t.Run(name, func(t *testing.T) {
			f := startForwarder(t, "jobs", "dead")
			test(t, f, func() { interrupt(f) })
		})
	}
}

// counts returns a mailbox's figures once all earlier requests show in them.
func counts(t *testing.T, m handle.Mailbox) mailbox.Counts {
	t.Helper()
	check(t, actors.AwaitErr(t.Context(), m.Flush))
	return must(m.Stats(t.Context())).Counts
}

// startMove starts the move of a claimed message, and returns the way to its outcome.
func startMove(letter mailbox.Delivery, to handle.Mailbox) <-chan error {
	outcome := make(chan error, 1)
	put := actors.Put{Messages: []*mailbox.Message{letter.Message}, Replaces: []mailbox.Delivery{letter}}
	to.Put(put, func(_ []mailbox.ID, err error) { outcome <- err })
	return outcome
}

func consume(m handle.Mailbox, prefetch int) <-chan mailbox.Delivery {
	got := make(chan mailbox.Delivery, 100)
	must(m.Consume(actors.Consume{Prefetch: prefetch, Ended: func(error) {}, Deliver: func(p actors.Parcel) {
		for _, d := range p.Deliveries {
			got <- d
		}
		p.Done()
	}}))
	return got
}

func TestAResentPurgeSparesLaterPuts(t *testing.T) {
	forEachInterruption(t, func(t *testing.T, f *forwarder, interrupt func()) {
		put(t, f.ByName("jobs"), "old", "older")
		f.link.losesReplies.Store(true)
		purged := make(chan int)
		go func() { purged <- must(f.ByName("jobs").Purge(t.Context())) }()
		eventually(t, "the purge has run", func() bool { return counts(t, f.holder.mailbox("jobs")).Messages() == 0 })
		put(t, f.holder.mailbox("jobs"), "new")
		interrupt()
		f.connect()
		if n := <-purged; n != 2 {
			t.Errorf("the purge counts %d messages, want 2", n)
		}
		wantBodies(t, f.ByName("jobs"), "new")
	})
}

func TestAnAckWorksThoughItsLeaseEndedWithASession(t *testing.T) {
	forEachInterruption(t, func(t *testing.T, f *forwarder, interrupt func()) {
		m := f.ByName("jobs")
		put(t, m, "taken again", "done")
		held := must(m.Take(t.Context(), actors.Take{Max: 2, Holder: 1}))
		interrupt()
		f.connect()
		takeOne(t, m)
		if err := settle(t, m, held[0], mailbox.Ack); !errors.Is(err, mailbox.ErrStale) {
			t.Errorf("the ack of a message that another worker has now: %v", err)
		}
		check(t, settle(t, m, held[1], mailbox.Ack))
		wantBodies(t, m, "taken again")
	})
}

func TestABrokenLinkRevivesNoOtherReceipt(t *testing.T) {
	f := startForwarder(t, "jobs")
	m := f.ByName("jobs")
	put(t, m, "job", "never taken")
	nacked := takeOne(t, m)
	check(t, settle(t, m, nacked, mailbox.Nack))
	must(m.Take(t.Context(), actors.Take{Holder: 1}))
	f.breakLink()
	f.connect()
	for _, d := range []mailbox.Delivery{nacked, contents(t, m)[1]} {
		if settle(t, m, d, mailbox.Ack) == nil {
			t.Errorf("the ack of %q was accepted", d.Body)
		}
	}
}

func TestAConsumerKeepsItsLeasesAndItsPrefetch(t *testing.T) {
	forEachInterruption(t, func(t *testing.T, f *forwarder, interrupt func()) {
		m := f.ByName("jobs")
		put(t, m, numbered("", 6)...)
		got := consume(m, 3)
		held := []mailbox.Delivery{<-got, <-got, <-got}
		wantNext := func(body string, deliveries int) {
			t.Helper()
			if d := <-got; string(d.Body) != body || d.Deliveries != deliveries {
				t.Fatalf("got delivery %d of %q, want %d of %q", d.Deliveries, d.Body, deliveries, body)
			}
		}
		interrupt()
		takeOne(t, f.holder.mailbox("jobs")) // Another worker is quicker, and gets the first.
		f.connect()
		if c := counts(t, m); c.Leased != 3 || len(got) > 0 {
			t.Fatalf("%d messages are leased, and the consumer has got %d beyond its prefetch", c.Leased, len(got))
		}
		if err := settle(t, m, held[0], mailbox.Ack); !errors.Is(err, mailbox.ErrStale) {
			t.Errorf("the ack of the message that the other worker has: %v", err)
		}
		wantNext("3", 1)
		check(t, settle(t, m, held[1], mailbox.Ack))
		wantNext("4", 1)
		check(t, settle(t, m, held[2], mailbox.Nack))
		wantNext("2", 2)
		if c := counts(t, m); c.Ready != 1 {
			t.Errorf("%d messages are ready, want 1", c.Ready)
		}
	})
}

func TestAConsumerIsNotLeftWithWhatItSettledThroughAnotherAgent(t *testing.T) {
	forEachInterruption(t, func(t *testing.T, f *forwarder, interrupt func()) {
		put(t, f.ByName("jobs"), "acked", "nacked")
		got := consume(f.ByName("jobs"), 2)
		acked, nacked := <-got, <-got
		f.link.losesReplies.Store(true)
		check(t, settle(t, f.holder.mailbox("jobs"), acked, mailbox.Ack))
		check(t, settle(t, f.holder.mailbox("jobs"), nacked, mailbox.Nack))
		interrupt()
		f.connect()
		put(t, f.ByName("jobs"), "new")
		if bodies := []string{string((<-got).Body), string((<-got).Body)}; !slices.Equal(bodies, []string{"nacked", "new"}) {
			t.Errorf("the consumer got %q", bodies)
		}
	})
}

func TestMovesGoOnThoughTheirClaimsEndedWithASession(t *testing.T) {
	forEachInterruption(t, func(t *testing.T, f *forwarder, interrupt func()) {
		dead, jobs, bodies := f.ByName("dead"), f.ByName("jobs"), numbered("letter", 20)
		put(t, dead, bodies...)
		letters := must(dead.Claim(t.Context(), 1, mailbox.ID{}, len(bodies)))
		interrupt()
		takeOne(t, f.holder.mailbox("dead"))
		var outcomes []<-chan error
		for i, letter := range letters {
			if i == len(letters)/2 { // So half are sent twice.
				f.connect()
			}
			outcomes = append(outcomes, startMove(letter, jobs))
		}
		for i, outcome := range outcomes {
			if err := <-outcome; (err != nil) != (i == 0) {
				t.Errorf("move %d, where only the first message has been taken meanwhile: %v", i, err)
			}
		}
		eventually(t, "all have arrived", func() bool { return t.Failed() || counts(t, jobs).Ready >= len(bodies)-1 })
		wantBodies(t, jobs, bodies[1:]...)
		wantBodies(t, dead, bodies[0])
	})
}

func TestTheEndOfAnEarlierSessionFreesNoMessageThatIsMoving(t *testing.T) {
	f := startForwarder(t, "dead", "jobs", "other")
	setLimit := func(name string, limit int64) {
		check(t, f.holder.mailbox(name).Configure(t.Context(), func(s *mailbox.Settings) error { s.MaxMessages = &limit; return nil }, nil))
	}
	for _, name := range []string{"jobs", "other"} { // A move to a full mailbox takes long.
		put(t, f.ByName(name), "filler")
		setLimit(name, 1)
	}
	dead := f.ByName("dead")
	put(t, dead, "first", "second")
	letters := must(dead.Claim(t.Context(), 1, mailbox.ID{}, 2))
	first := startMove(letters[0], f.ByName("jobs"))
	f.breakLink()
	f.connect()
	second := startMove(letters[1], f.ByName("other"))
	setLimit("jobs", 2)
	check(t, <-first)
	if counts(t, dead).Ready > 0 {
		t.Error("a message can be taken while it is being moved")
	}
	setLimit("other", 2)
	check(t, <-second)
}

func TestAnUnusedMailboxWaitsForItsConsumerThoughAnotherWorkerTakes(t *testing.T) {
	forEachInterruption(t, func(t *testing.T, f *forwarder, interrupt func()) {
		put(t, f.ByName("jobs"), "first", "second")
		<-consume(f.ByName("jobs"), 1)
		check(t, f.ByName("jobs").Configure(t.Context(), func(s *mailbox.Settings) error { s.DeleteWhenUnused = new(time.Duration(0)); return nil }, nil))
		interrupt()
		direct := f.holder.mailbox("jobs")
		check(t, settle(t, direct, takeOne(t, direct), mailbox.Ack))
		if left := counts(t, direct); left.Ready != 1 {
			t.Errorf("the mailbox holds %+v", left)
		}
	})
}

func TestATakeThatHasTimedOutLeasesNothingWhenItArrives(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	f, delayed, failed := startForwarder(t, "jobs"), make(chan *protocol.Request, 10), make(chan error, 1)
	direct := f.holder.mailbox("jobs")
	put(t, direct, strings.Repeat("x", 100<<10))
	f.link.delayed.Store(&delayed)
	f.BeginStop() // which shortens the wait
	go func() {
		_, err := f.ByName("jobs").Take(t.Context(), actors.Take{Holder: 1})
		failed <- err
	}()
	eventually(t, "the take has timed out", func() bool { f.Tick(); return len(failed) > 0 })
	f.link.delayed.Store(nil)
	f.link.Send(<-delayed)
	eventually(t, "the message is leased", func() bool { return counts(t, direct).Leased == 1 })
	for len(delayed) > 0 {
		f.link.Send(<-delayed)
	}
	takeOne(t, direct)
}

func TestAHandOverGivesBackWhatATakeWasFindingRoomFor(t *testing.T) {
	agents := newNet(t).startHolders("a", "b", "c")
	agents[0].declare("jobs", mailbox.Settings{})
	leader, others := leaderOfJobs(t, agents)
	m := others[0].mailbox("jobs")
	put(t, m, strings.Repeat("x", 100<<10), "next")
	handOver := sync.OnceFunc(func() {
		if l := leader.leaders[forward.ShardFor("jobs")].Load(); l != nil {
			l.Retire()
			<-l.Closed()
		}
	})
	taken := must(m.Take(t.Context(), actors.Take{Lease: new(time.Hour), Room: func(int) error { handOver(); return nil }}))
	if len(taken) != 1 || string(taken[0].Body) == "next" || taken[0].Deliveries != 1 {
		t.Errorf("the take has not got the first message for the first time: %+v", counts(t, m))
	}
}

func TestALeaseEndsWithItsHolderThoughThatWasReleasedDuringTheTake(t *testing.T) {
	f := startForwarder(t, "jobs")
	m, taken := f.ByName("jobs"), make(chan error, 1)
	release := func() { check(t, actors.AwaitErr(t.Context(), func(done func(error)) { m.Release(7, done) })) }
	go func() {
		_, err := m.Take(t.Context(), actors.Take{Holder: 7, Wait: actors.Forever})
		taken <- err
	}()
	eventually(t, "the take waits", func() bool { return len(must(m.Waiters(t.Context()))) == 1 })
	release()
	put(t, m, "job")
	check(t, <-taken)
	if release(); counts(t, m).Leased > 0 {
		t.Error("the message is still leased")
	}
}

func TestATakeWithAWaitFailsThoughItsLeaderNeverAnswers(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	f, failed := startForwarder(t, "jobs"), make(chan error, 1)
	f.link.losesReplies.Store(true)
	go func() {
		_, err := f.ByName("jobs").Take(t.Context(), actors.Take{Wait: time.Millisecond})
		failed <- err
	}()
	eventually(t, "the take has ended", func() bool { f.Tick(); return len(failed) > 0 })
	if err := <-failed; !errors.Is(err, mailbox.ErrUnavailable) {
		t.Errorf("got %v", err)
	}
}

func TestAnAgentSaysThatItHasHeardOnlyAfterItsSync(t *testing.T) {
	f, requests := startForwarder(t), make(chan *protocol.Request, 1000)
	check(t, f.store.Sync(nil))
	f.link.delayed.Store(&requests)
	var synced atomic.Bool
	defer f.store.Gather(1)() // which holds the next commit back for a moment
	b := f.store.NewBatch()
	b.SetRow(store.Peers, "an earlier write", nil)
	f.store.Commit(b, func(error) { synced.Store(true) })
	declared := make(chan error, 1)
	go func() { _, _, err := f.holder.client.Declare(t.Context(), "jobs", mailbox.Settings{}); declared <- err }()
	if request := <-requests; request.Op != protocol.Heard || !synced.Load() {
		t.Errorf("it sends operation %d, and has synced: %v", request.Op, synced.Load())
	}
	check(t, <-declared)
}

func TestAResentConversionStillHoldsNewPutsBack(t *testing.T) {
	f, converted, began := startForwarder(t), make(chan error, 1), time.Now()
	f.link.losesReplies.Store(true)
	go func() { _, _, err := f.Convert(t.Context(), "jobs", mailbox.Settings{}); converted <- err }()
	direct := f.holder.mailbox("jobs")
	f.breakLink()
	f.connect()
	check(t, <-converted)
	direct.Put(actors.Put{Messages: message("new")}, func([]mailbox.ID, error) {})
	if held := counts(t, direct).Messages(); held > 0 && time.Since(began) < leader.GateLimit {
		t.Error("a new put has not waited")
	}
}
