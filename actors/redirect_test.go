package actors

import (
	"errors"
	"testing"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

func TestAMessageThatMayBeMovingCannotBeRemoved(t *testing.T) {
	a := start(t, store.Options{Dir: t.TempDir()})
	m := a.declare("jobs", mailbox.Settings{})
	ids := a.put(m, "leased", "moving")
	a.take(m, "leased", 1)
	m.Redirect(struct{ Successor }{}) // Nothing is passed on to it.

	must(t, settle(m, ids[0], mailbox.Remove))
	for _, verb := range []mailbox.Verb{mailbox.Remove, mailbox.RemoveUnleased} {
		if err := settle(m, ids[1], verb); !errors.Is(err, mailbox.ErrUnavailable) {
			t.Errorf("verb %d during the move: %v", verb, err)
		}
	}
	m.Moved([]mailbox.Delivery{{ID: ids[1]}})
	if err := settle(m, ids[1], mailbox.Remove); !errors.Is(err, mailbox.ErrNoMessage) || m.Stats().Messages() != 0 {
		t.Errorf("after the move: %v, and %d messages", err, m.Stats().Messages())
	}
}
