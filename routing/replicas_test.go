package routing

import (
	"errors"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/bindings"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

func TestAShipmentGoesToAReplicatedMailboxOnlyAfterEarlierWrites(t *testing.T) {
	c := startClient(t, store.Options{}, Config{Name: "a"})
	check(t, c.SetReplicas(t.Context(), []string{"a"}, []string{"jobs"}))
	c.make("jobs")
	// The leader refuses this batch from memory, so nothing but the receiver waits for the disk.
	batch := actors.Put{From: &actors.Position{Stream: "outbox", After: 1, Last: 2}}
	for range 20 {
		synced, outcome := make(chan error, 1), make(chan error, 1)
		b := c.router.store.NewBatch()
		b.SetRow(store.Peers, "a write", nil)
		release := c.router.store.Gather(1)
		c.router.store.Commit(b, func(err error) { synced <- err })
		c.router.receiver("jobs").Put(batch, func(_ []mailbox.ID, err error) {
			if len(synced) == 0 {
				err = errors.New("the put has overtaken the write")
			}
			outcome <- err
		})
		if err := <-outcome; !errors.Is(err, actors.ErrOutOfTurn) {
			t.Fatal(err)
		}
		release()
	}
}

func TestAConversionMovesTheMessagesThoughItsBindingsDoNotFit(t *testing.T) {
	limits := mailbox.DefaultLimits()
	limits.Bindings = 1
	c := startClient(t, store.Options{}, Config{Name: "a", Limits: limits})
	check(t, c.SetReplicas(t.Context(), []string{"a"}, []string{"other"}))
	c.make("other", "jobs")
	check(t, c.subscribe("other", "x"))
	check(t, c.subscribe("jobs", "y"))
	c.putAll("jobs", &mailbox.Message{Body: []byte("old")})
	check(t, c.Configure(t.Context(), "jobs", func(s *mailbox.Settings) error { s.Replicated = true; return nil }))
	if taken, err := c.router.mailboxes.ByName("jobs").Take(t.Context(), actors.Take{Wait: time.Minute}); len(taken) != 1 {
		t.Errorf("a take got %d messages, %v", len(taken), err)
	}
}

func TestAConnectionReleasesAReplicatedMailboxThatGaveItNothing(t *testing.T) {
	c := startClient(t, store.Options{}, Config{Name: "a"})
	check(t, c.SetReplicas(t.Context(), []string{"a"}, []string{"jobs"}))
	c.make("jobs")
	_, err := c.Take(t.Context(), Take{Mailbox: "jobs", Held: true})
	if check(t, err); !c.held[c.router.mailboxes.ByName("jobs")] {
		t.Error("its end would leave its holder with the leader")
	}
}

func TestASubscribeThatFoundTheLocalMailboxHoldsAfterItsConversion(t *testing.T) {
	c := startClient(t, store.Options{}, Config{Name: "a"})
	check(t, c.SetReplicas(t.Context(), []string{"a"}, nil))
	c.make("jobs")
	local := c.router.mailboxes.ByName("jobs")
	check(t, c.Configure(t.Context(), "jobs", func(s *mailbox.Settings) error { s.Replicated = true; return nil }))
	_, err := c.router.rebind(local, bindings.Edit{Add: []topics.Filter{{Text: "news"}}}, nil)
	check(t, err)
	if literal, _, err := c.Bindings("jobs"); len(literal) != 1 {
		t.Errorf("the mailbox is bound to %q, %v", literal, err)
	}
}

func TestAClientCannotSettleAMessageThatARedriveHasClaimed(t *testing.T) {
	c := startClient(t, store.Options{}, Config{Name: "a"})
	check(t, c.SetReplicas(t.Context(), []string{"a"}, []string{"replicated"}))
	for _, name := range []string{"local", "replicated"} {
		c.make(name)
		c.putAll(name, &mailbox.Message{Body: []byte("letter")})
		claimed, err := c.router.mailboxes.ByName(name).Claim(t.Context(), c.router.mailboxes.NewHolder(), mailbox.ID{}, 1)
		check(t, err)
		for verb, want := range map[mailbox.Verb]error{mailbox.Ack: mailbox.ErrStale, mailbox.Nack: mailbox.ErrStale, mailbox.Remove: mailbox.ErrUnavailable} {
			if err := c.Settle(t.Context(), mailbox.Settlement{ID: claimed[0].ID, Verb: verb}); !errors.Is(err, want) {
				t.Errorf("%s, verb %d: got %v, want %v", name, verb, err, want)
			}
		}
	}
}
