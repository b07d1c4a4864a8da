package replication

import (
	"errors"
	"testing"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
)

func TestAMailboxIsGoneOnlyOnceItsLeaderHasSaidSo(t *testing.T) {
	forEachInterruption(t, func(t *testing.T, f *forwarder, interrupt func()) {
		declareAgain := func() mailbox.ID {
			m := f.holder.declare("jobs", mailbox.Settings{})
			put(t, m, "job")
			return takeOne(t, m).ID
		}
		abandon := func() { check(t, f.holder.mailbox("jobs").Abandon(t.Context(), actors.KeepReferrers, nil)) }
		want := func(what string, id mailbox.ID, want error) {
			t.Helper()
			if err := f.CheckHeard(id, true); f.ByID(id) != nil || !errors.Is(err, want) {
				t.Errorf("%s: got %v, want %v", what, err, want)
			}
		}
		known := declareAgain()
		abandon()
		eventually(t, "the forwarder hears of that", func() bool { return f.ByName("jobs") == nil })
		want("a mailbox whose end the agent has heard of", known, nil)

		interrupt() // The forwarder does not notice, as when its link falls silent.
		missed := declareAgain()
		want("a mailbox that it has missed", missed, mailbox.ErrUnavailable)
		want("another cluster's", mailbox.NewID(missed.Tag()^1, missed.Number(), 1), nil)

		abandon()
		interrupt()
		f.connect()
		want("a mailbox that came and went while it was away", missed, nil)
	})
}
