package replication

import (
	"bytes"
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/bindings"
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
