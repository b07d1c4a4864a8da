package routing

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/handle"
)

// losesSettlements is a mailbox whose holders go away between a claim and its end.
type losesSettlements struct{ handle.Mailbox }

func (losesSettlements) Settle(_ mailbox.Settlement, done func(error)) { done(mailbox.ErrUnavailable) }

func TestARedriveFromAReplicatedToALocalMailboxCanBeRepeated(t *testing.T) {
	c := startClient(t, store.Options{}, Config{Name: "a"})
	check(t, c.SetReplicas(t.Context(), []string{"a"}, []string{"dead"}))
	c.make("dead", "jobs")
	c.putAll("dead", &mailbox.Message{Body: []byte("0")}, &mailbox.Message{Body: []byte("1")})
	dead := c.router.mailboxes.ByName("dead")

	r := &redriver{Redrive: Redrive{To: "jobs", Max: 2}, session: c.Session, from: losesSettlements{dead}, holder: c.router.mailboxes.NewHolder()}
	check(t, r.moveReady(t.Context()))
	if r.result.Moved != 0 || r.result.Left != 2 {
		t.Errorf("with both originals still there, the outcome is %+v", r.result)
	}
	dead.Release(r.holder, nil)
	c.putAll("dead", &mailbox.Message{Body: []byte("2")})

	if result, err := c.RedriveSome(t.Context(), "dead", Redrive{To: "jobs"}); err != nil || result.Moved != 3 {
		t.Errorf("the second redrive: %+v, %v", result, err)
	}
	c.wantBodies("jobs", "0", "1", "2")
	c.wantBodies("dead")
}

// The store's wall clock stands for that of a leader which is a day ahead of the others.
func TestADelayThatIsOverDoesNotReturnWithAMove(t *testing.T) {
	var ahead atomic.Int64
	wall := func() time.Time { return time.Now().Round(0).Add(time.Duration(ahead.Load())) }
	c := startClient(t, store.Options{Wall: wall}, Config{})
	c.make("jobs", "dead", "other")
	check(t, c.Configure(t.Context(), "jobs", func(s *mailbox.Settings) error { s.MaxDeliveries, s.DeadLetter = 1, "dead"; return nil }))
	take := func(name string) mailbox.ID {
		t.Helper()
		taken, err := c.router.mailboxes.ByName(name).Take(t.Context(), actors.Take{Wait: time.Minute})
		if len(taken) != 1 {
			t.Fatalf("%s gave %d messages, %v", name, len(taken), err)
		}
		return taken[0].ID
	}
	ahead.Store(int64(24 * time.Hour))
	c.putAll("jobs", &mailbox.Message{NotBefore: wall()})
	c.putAll("dead", &mailbox.Message{NotBefore: wall()})
	ahead.Store(0)

	_, err := c.RedriveSome(t.Context(), "dead", Redrive{To: "other"})
	check(t, err)
	take("other")
	check(t, c.Settle(t.Context(), mailbox.Settlement{ID: take("jobs"), Verb: mailbox.Nack}))
	take("dead")
}
