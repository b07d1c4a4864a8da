package replication

import (
	"errors"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/bindings"
	"github.com/lyra-mq/lyra/routing/internal/handle"
	"github.com/lyra-mq/lyra/routing/internal/replication/forward"
	"github.com/lyra-mq/lyra/routing/internal/replication/leader"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

func TestDeadLettersMoveBetweenShardsAndBack(t *testing.T) {
	agents := newNet(t).startHolders("a", "b", "c")
	if forward.ShardFor("jobs") == forward.ShardFor("dead") {
		t.Fatal("the test needs two shards")
	}
	a, settings := agents[0], mailbox.Settings{Replicated: true, MaxDeliveries: 1, DeadLetter: "dead"}
	if _, _, err := a.finder.Declare(t.Context(), "jobs", settings, nil); !errors.Is(err, mailbox.ErrInvalid) {
		t.Errorf("without a replicated dead-letter mailbox: %v", err)
	}
	a.declare("dead", mailbox.Settings{})
	bodies := numbered("job", 200)
	put(t, a.declare("jobs", settings), bodies...)
	leader, others := leaderOfJobs(t, agents)
	jobs, dead := others[0].mailbox("jobs"), others[0].mailbox("dead")
	for i := 0; must(jobs.Stats(t.Context())).Ready > 0; i++ {
		check(t, settle(t, jobs, takeOne(t, jobs), mailbox.Nack))
		if i == len(bodies)/2 {
			leader.kill()
		}
	}
	eventually(t, "all are dead letters", func() bool { return must(dead.Stats(t.Context())).Ready >= len(bodies) })
	wantBodies(t, dead, bodies...)

	letters := must(dead.Claim(t.Context(), others[0].finder.NewHolder(), mailbox.ID{}, 3))
	for i, letter := range letters {
		move := actors.Put{Messages: []*mailbox.Message{letter.Revived()}, Replaces: letters[i : i+1]}
		_, err := actors.Await(t.Context(), func(done func([]mailbox.ID, error)) { jobs.Put(move, done) })
		check(t, err)
	}
	eventually(t, "they are back", func() bool { return must(jobs.Stats(t.Context())).Ready >= 3 })
	wantBodies(t, jobs, bodies[:3]...)
	wantBodies(t, dead, bodies[3:]...)
}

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

func handOver(t *testing.T, from *testAgent, bodies ...string) {
	for _, body := range bodies {
		must(actors.Await(t.Context(), func(done func([]mailbox.ID, error)) {
			from.client.Transfer().HandOver("jobs", actors.Put{Messages: message(body)}, done)
		}))
	}
}

func TestAMessageThatAnotherShardWouldRefuseStaysInItsMailbox(t *testing.T) {
	a, small := newQuickNet(t).startHolders("a")[0], new(int64(3))
	limitBodies := func(m handle.Mailbox, limit *int64) {
		check(t, m.Configure(t.Context(), func(s *mailbox.Settings) error { s.MaxBodyBytes = limit; return nil }, nil))
	}
	dead := a.declare("dead", mailbox.Settings{MaxBodyBytes: small})
	jobs := a.declare("jobs", mailbox.Settings{MaxDeliveries: 1, DeadLetter: "dead"})
	put(t, jobs, "large")
	check(t, settle(t, jobs, takeOne(t, jobs), mailbox.Nack))
	for range 20 { // round trips, in which it would have left
		put(t, dead, "x")
		check(t, settle(t, dead, takeOne(t, dead), mailbox.Ack))
	}
	if held := must(jobs.Stats(t.Context())).Messages(); held != 1 {
		t.Fatalf("jobs holds %d messages", held)
	}
	limitBodies(dead, nil)
	eventually(t, "it is a dead letter", func() bool { return len(contents(t, dead)) == 1 })

	limitBodies(jobs, small)
	letters := must(dead.Claim(t.Context(), a.finder.NewHolder(), mailbox.ID{}, 1))
	redrive := actors.Put{Messages: []*mailbox.Message{letters[0].Revived()}, Replaces: letters}
	if _, err := actors.Await(t.Context(), func(done func([]mailbox.ID, error)) { jobs.Put(redrive, done) }); !errors.Is(err, mailbox.ErrTooLarge) {
		t.Errorf("the redrive: %v", err)
	}
	wantBodies(t, dead, "large")
}

// A directory that goes back in time sends them again, and counts on none having been skipped.
func TestMessagesOnTheirWayArriveOnceAndInOrderWhateverTheSettings(t *testing.T) {
	n := newQuickNet(t)
	a, b := n.startHolders("a")[0], n.start("b", t.TempDir())
	m := a.declare("jobs", mailbox.Settings{MaxBodyBytes: new(int64(10)), Dedup: true, MaxMessages: new(int64(2))})
	bodies := []string{"too large for the mailbox", "twice", "twice"}
	b.mailbox("jobs")
	b.setCut(true)
	handOver(t, b, bodies...)
	b.stop()
	backup := t.TempDir()
	check(t, os.CopyFS(backup, os.DirFS(b.dir)))
	b = b.restart()
	eventually(t, "the mailbox is full", func() bool { return b.client.Transfer().Waiting("jobs") == 1 })
	b.stop()
	wantBodies(t, m, bodies[:2]...)

	check(t, m.Configure(t.Context(), func(s *mailbox.Settings) error { s.MaxMessages = nil; return nil }, nil))
	b = n.start("b", backup)
	eventually(t, "nothing is on its way", func() bool { return b.client.Transfer().Waiting("jobs") == 0 })
	wantBodies(t, m, bodies...)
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
