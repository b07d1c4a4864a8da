package replication

import (
	"errors"
	"testing"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/bindings"
	"github.com/lyra-mq/lyra/routing/internal/replication/holder"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

// These are the tests of agents that lose a session, or have not had one yet.

// lossyRoute drops requests, and says when it has dropped one that settles a message.
type lossyRoute chan struct{}

func (r lossyRoute) Send(request *protocol.Request) {
	if request.Op == protocol.Settle {
		r <- struct{}{}
	}
}

func TestAResentAckIsConfirmedOnlyIfItsMessageIsGone(t *testing.T) {
	a := newQuickNet(t).startHolders("a")[0]
	m := a.declare("jobs", mailbox.Settings{})
	put(t, m, "job")
	id := contents(t, m)[0].ID
	resend := func() (err error) {
		// The control loop restores the route, and may do so before the ack is sent.
		for lost := make(lossyRoute, 1); len(lost) == 0; {
			a.client.SetLeader(a.client.ByName("jobs").Shard(), holder.Epoch{}, lost)
			err = settle(t, m, mailbox.Delivery{ID: id}, mailbox.Ack)
		}
		return err
	}
	if err := resend(); !errors.Is(err, mailbox.ErrNoMessage) {
		t.Errorf("for a message that is there and not leased: %v", err)
	}
	check(t, settle(t, m, takeOne(t, m), mailbox.Ack))
	check(t, resend())
}

func TestAMovedMessageIsGoneThoughItsMoverNeverAcks(t *testing.T) {
	a := newQuickNet(t).startHolders("a")[0]
	dead, jobs, mover := a.declare("dead", mailbox.Settings{}), a.declare("jobs", mailbox.Settings{}), a.finder.NewHolder()
	bodies := numbered("letter", 50)
	put(t, dead, bodies...)
	letters := must(dead.Claim(t.Context(), mover, mailbox.ID{}, len(bodies)))
	for i, letter := range letters {
		jobs.Put(actors.Put{Messages: []*mailbox.Message{letter.Message}, Replaces: letters[i : i+1]}, func([]mailbox.ID, error) {})
	}
	check(t, actors.AwaitErr(t.Context(), func(done func(error)) { dead.Release(mover, done) }))
	if left := must(dead.Stats(t.Context())).Ready; left > 0 {
		t.Errorf("%d originals can be delivered too", left)
	}
	eventually(t, "the originals are gone", func() bool { return must(dead.Stats(t.Context())).Messages() == 0 })
	eventually(t, "all have arrived", func() bool { return must(jobs.Stats(t.Context())).Ready >= len(bodies) })
	wantBodies(t, jobs, bodies...)
}

func TestAnAgentConfirmsNothingForMailboxesThatItMayNotKnow(t *testing.T) {
	n := newNet(t)
	agents := n.startHolders("a", "b", "c")
	m := agents[0].declare("jobs", mailbox.Settings{})
	must(m.Rebind(t.Context(), bindings.Edit{Add: []topics.Filter{{Text: "news"}}}, nil))
	put(t, m, "job")
	taken := takeOne(t, m)
	agents[1].kill()
	agents[2].kill()
	eventually(t, "no shard has a leader", func() bool { r := agents[0].Report(); return r.ShardsWithoutLeader == r.Shards })

	late := n.start("late", t.TempDir())
	if _, err := late.finder.Issuer(taken.ID); !errors.Is(err, mailbox.ErrUnavailable) {
		t.Errorf("an ack: %v", err)
	}
	publish := func() error {
		subscribers := late.finder.Subscribers("news", nil)
		if len(subscribers) != 1 {
			t.Fatalf("a publish would reach %d mailboxes", len(subscribers))
		}
		_, err := actors.Await(t.Context(), func(done func([]mailbox.ID, error)) { subscribers[0].Put(actors.Put{Messages: message("news")}, done) })
		return err
	}
	if err := publish(); !errors.Is(err, mailbox.ErrUnavailable) {
		t.Errorf("a publish: %v", err)
	}
	agents[1].restart()
	eventually(t, "it has heard from every leader", func() bool { return !late.self.Load().Uninformed })
	check(t, publish())
	wantBodies(t, m, "job", "news")
}
