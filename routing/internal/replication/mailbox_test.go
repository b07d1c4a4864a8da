package replication

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"strings"
	"sync"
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

func TestADeclareNeedsHolders(t *testing.T) {
	a := newQuickNet(t).start("a", t.TempDir())
	if _, _, err := a.finder.Declare(t.Context(), "jobs", mailbox.Settings{Replicated: true}, nil); err == nil || !strings.Contains(err.Error(), "lyra replicas set") {
		t.Errorf("got %v, want the command to run", err)
	}
	for _, holders := range [][]string{nil, {"a", "b"}, {"a", "a", "a"}, {"nobody"}} {
		if err := a.SetHolders(t.Context(), holders, nil); !errors.Is(err, mailbox.ErrInvalid) {
			t.Errorf("holders %q: got %v", holders, err)
		}
	}
}

func TestOneHolderKeepsItsMailboxesThroughARestart(t *testing.T) {
	a := newQuickNet(t).startHolders("a")[0]
	check(t, a.SetHolders(t.Context(), []string{"a"}, []string{"jobs*"}))
	m, _, err := a.finder.Declare(t.Context(), "jobs.big", mailbox.Settings{}, nil)
	if check(t, err); !m.Settings().Replicated {
		t.Error("a name that matches the pattern is not replicated")
	}
	put(t, m, "one", "two")
	check(t, settle(t, m, takeOne(t, m), mailbox.Ack))
	a.stop()
	wantBodies(t, a.restart().mailbox("jobs.big"), "two")
}

func TestEveryAgentServesAMailbox(t *testing.T) {
	n := newQuickNet(t)
	agents := append(n.startHolders("a", "b", "c"), n.start("outsider", t.TempDir()))
	agents[3].declare("jobs", mailbox.Settings{})
	for i, a := range agents {
		next := agents[(i+1)%len(agents)]
		m := a.finder.ByName("jobs") // at once: the declare has waited for every agent
		put(t, m, a.name)
		d := takeOne(t, next.finder.ByName("jobs"))
		if string(d.Body) != a.name || d.Deliveries != 1 {
			t.Errorf("%s took %+v", next.name, d)
		}
		check(t, settle(t, a.finder.ByID(d.ID), d, mailbox.Ack))
		if err := settle(t, m, d, mailbox.Ack); !errors.Is(err, mailbox.ErrNoMessage) {
			t.Errorf("a second ack: %v", err)
		}
	}

	m := agents[3].mailbox("jobs")
	_, err := m.Rebind(t.Context(), bindings.Edit{Add: []topics.Filter{{Text: "news/#", Pattern: true}}}, nil)
	check(t, err)
	check(t, m.Configure(t.Context(), func(s *mailbox.Settings) error { s.Delay = time.Hour; return nil }, nil))
	for _, a := range agents {
		if found := a.finder.Subscribers("news/today", nil); len(found) != 1 || found[0].Settings().Delay != time.Hour {
			t.Errorf("%s finds the subscribers %v", a.name, found)
		}
	}
	if err := m.Configure(t.Context(), func(s *mailbox.Settings) error { s.Replicated = false; return nil }, nil); !errors.Is(err, mailbox.ErrInvalid) {
		t.Errorf("unsetting replicated: %v", err)
	}
	check(t, m.Abandon(t.Context(), actors.KeepReferrers, nil))
	for _, a := range agents {
		if a.finder.ByName("jobs") != nil || len(a.finder.Subscribers("news/today", nil)) > 0 {
			t.Errorf("%s still knows the mailbox", a.name)
		}
	}
}

// TestAFailoverIsAPause puts without waiting, so that many puts have no answer when the leader goes.
func TestAFailoverIsAPause(t *testing.T) {
	for name, fail := range map[string]func(*testAgent){"crash": (*testAgent).kill, "stop": (*testAgent).stop} {
		t.Run(name, func(t *testing.T) {
			agents := newNet(t).startHolders("a", "b", "c")
			agents[0].declare("jobs", mailbox.Settings{})
			leader, others := leaderOfJobs(t, agents)
			m, bodies := others[0].mailbox("jobs"), numbered("job", 3000)
			ids, window := make([]mailbox.ID, len(bodies)), make(chan struct{}, 200)
			var work sync.WaitGroup
			for i, body := range bodies {
				if window <- struct{}{}; i == len(bodies)/2 {
					work.Go(func() { fail(leader) })
				}
				work.Add(1)
				m.Put(actors.Put{Messages: message(body)}, func(got []mailbox.ID, err error) {
					defer work.Done()
					if <-window; err != nil {
						t.Errorf("put %d: %v", i, err)
					} else {
						ids[i] = got[0]
					}
				})
			}
			work.Wait()
			wantBodies(t, others[1].mailbox("jobs"), bodies...)
			for i, d := range contents(t, m) {
				if d.ID != ids[i] {
					t.Fatalf("put %d was answered with %s, and is stored as %s", i, ids[i], d.ID)
				}
			}
		})
	}
}

func TestConsumersAndTakesGoOnThroughAFailover(t *testing.T) {
	agents := newQuickNet(t).startHolders("a", "b", "c")
	agents[0].declare("jobs", mailbox.Settings{})
	leader, others := leaderOfJobs(t, agents)
	m := others[0].mailbox("jobs")
	put(t, m, "leased")
	leased := takeOne(t, m)
	check(t, actors.AwaitErr(t.Context(), func(done func(error)) {
		m.Settle(mailbox.Settlement{ID: leased.ID, Verb: mailbox.Extend, For: time.Hour}, done)
	}))

	got := make(chan mailbox.Delivery, 10)
	consumer, err := m.Consume(actors.Consume{Prefetch: 1, Ended: func(error) {}, Deliver: func(p actors.Parcel) {
		got <- p.Deliveries[0]
		p.Done()
	}})
	check(t, err)
	go func() {
		deliveries, err := others[1].mailbox("jobs").Take(t.Context(), actors.Take{Wait: actors.Forever})
		if err != nil {
			t.Error(err)
			deliveries = []mailbox.Delivery{{Message: new(mailbox.Message)}}
		}
		got <- deliveries[0]
	}()
	eventually(t, "both wait", func() bool { return must(m.Stats(t.Context())).Waiters == 2 })
	leader.kill()
	large := strings.Repeat("0123456789", 100_000)
	put(t, m, large, large)
	for range 2 {
		d, body := <-got, new(bytes.Buffer)
		if d.Message == nil { // the consumer's, which comes in pieces
			rest, err := consumer.Fetch(&d)
			check(t, err)
			check(t, rest(body))
		}
		if string(d.Body)+body.String() != large {
			t.Errorf("got %d and %d bytes", len(d.Body), body.Len())
		}
	}
	check(t, settle(t, m, leased, mailbox.Ack))
	check(t, actors.AwaitErr(t.Context(), consumer.Close))
	if stats := must(m.Stats(t.Context())); stats.Ready != 1 || stats.Leased != 1 || stats.Consumers != 0 {
		t.Errorf("after the consumer's close: %+v", stats.Counts)
	}
}

func TestALeaderThatIsCutOffHandsOutNothing(t *testing.T) {
	agents := newNet(t).startHolders("a", "b", "c")
	put(t, agents[0].declare("jobs", mailbox.Settings{}), "job")
	leader, others := leaderOfJobs(t, agents)
	leader.setCut(true)
	m := others[0].mailbox("jobs")
	check(t, settle(t, m, takeOne(t, m), mailbox.Ack))
	if deliveries, err := leader.mailbox("jobs").Take(t.Context(), actors.Take{}); !errors.Is(err, mailbox.ErrUnavailable) {
		t.Errorf("the old leader gave %d messages, %v", len(deliveries), err)
	}
	leader.setCut(false)
	leader.awaitHealthy()
	wantBodies(t, leader.mailbox("jobs"))
}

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

// The backup holds a message that the mailbox refuses, in front of one that it stores later.
func TestARestoredAgentLosesNoMessageThatWasRefused(t *testing.T) {
	n := newQuickNet(t)
	a, b := n.startHolders("a")[0], n.start("b", t.TempDir())
	m := a.declare("jobs", mailbox.Settings{MaxBodyBytes: new(int64(10))})
	b.mailbox("jobs")
	b.setCut(true)
	for _, body := range []string{"too large for the mailbox", "small"} {
		must(actors.Await(t.Context(), func(done func([]mailbox.ID, error)) {
			b.client.Transfer().Put("jobs", actors.Put{Messages: message(body)}, done)
		}))
	}
	b.stop()
	backup := t.TempDir()
	check(t, os.CopyFS(backup, os.DirFS(b.dir)))
	b = b.restart()
	eventually(t, "the small message has arrived", func() bool { return len(contents(t, m)) == 1 })
	b.stop()

	check(t, m.Configure(t.Context(), func(s *mailbox.Settings) error { s.MaxBodyBytes = nil; return nil }, nil))
	b = n.start("b", backup)
	eventually(t, "nothing is on its way", func() bool { return b.client.Transfer().Waiting("jobs") == 0 })
	if held := contents(t, m); len(held) < 2 || string(held[1].Body) != "too large for the mailbox" {
		t.Errorf("the refused message is not among the %d that the mailbox holds", len(held))
	}
}
