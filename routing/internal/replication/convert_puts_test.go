package replication

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/bindings"
	"github.com/lyra-mq/lyra/routing/internal/handle"
	"github.com/lyra-mq/lyra/routing/internal/replication/leader"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

// ship puts a message as another agent's outbox does. Its body is its idempotency key too.
func ship(t *testing.T, m handle.Mailbox, position uint64, body string) error {
	batch := actors.Put{Messages: message(body), IdempotencyKey: body, Sender: "other", From: &actors.Position{Stream: "outbox", Last: position}}
	_, err := actors.Await(t.Context(), func(done func([]mailbox.ID, error)) { m.Put(batch, done) })
	return err
}

// leasedFrom returns a local mailbox with a leased message, which keeps its conversion from finishing.
func leasedFrom(t *testing.T, a *testAgent) handle.Mailbox {
	local, _, err := a.finder.Declare(t.Context(), "jobs", mailbox.Settings{}, nil)
	check(t, err)
	put(t, local, "leased")
	takeOne(t, local)
	return local
}

func TestAnUnfinishedConversionStoresABatchOnceWhicheverWayItComesAgain(t *testing.T) {
	a := newQuickNet(t).startHolders("a")[0]
	local := leasedFrom(t, a)
	check(t, ship(t, local, 1, "old"))
	check(t, a.Convert(t.Context(), "jobs", mailbox.Settings{}))
	eventually(t, "the old message has arrived", a.startConversion(a.client.ByName("jobs")).to.hasArrived)
	m := a.mailbox("jobs")
	if err := ship(t, m, 1, "again"); !errors.Is(err, actors.ErrStoredBefore) {
		t.Errorf("the local mailbox's batch, at the replicated one: %v", err)
	}
	check(t, ship(t, m, 2, "handed over by its sender"))
	if err := ship(t, local, 2, "again"); !errors.Is(err, actors.ErrStoredBefore) {
		t.Errorf("the replicated mailbox's batch, at the local one: %v", err)
	}
	check(t, ship(t, local, 3, "handed over by its sender")) // a repeat of a put that only the replicated mailbox has seen
	check(t, ship(t, local, 4, "new"))
	wantBodies(t, m, "old", "handed over by its sender", "new")
}

func TestAnOutboxsBatchWaitsForTheLocalMailboxsMessages(t *testing.T) {
	a := newQuickNet(t).startHolders("a")[0]
	local := leasedFrom(t, a)
	put(t, local, "first", "second")
	m, _, err := a.Declare(t.Context(), "jobs", mailbox.Settings{MaxMessages: new(int64(1))}, nil)
	check(t, err)
	eventually(t, "the mailbox is full", func() bool { return len(contents(t, m)) == 1 })
	if err := ship(t, local, 1, "third"); !errors.Is(err, mailbox.ErrUnavailable) {
		t.Fatalf("got %v, want it to be sent again", err)
	}
	check(t, m.Configure(t.Context(), func(s *mailbox.Settings) error { s.MaxMessages = nil; return nil }, nil))
	eventually(t, "the batch is stored", func() bool { return ship(t, local, 1, "third") == nil })
	wantBodies(t, m, "first", "second", "third")
}

func TestARestartedAgentStoresNoBatchThatItHasPassedOn(t *testing.T) {
	n := newQuickNet(t)
	a := n.startHolders("a")[0]
	local := leasedFrom(t, a)
	check(t, a.Convert(t.Context(), "jobs", mailbox.Settings{}))
	eventually(t, "the batch is passed on", func() bool { return ship(t, local, 1, "new") == nil })
	a.stop()
	a = n.load("a", a.dir)
	if err := ship(t, a.finder.Local.ByName("jobs"), 1, "new"); !errors.Is(err, mailbox.ErrUnavailable) {
		t.Errorf("got %v, want it to be sent again", err)
	}
}

func TestALocalMailboxWorksAsSoonAsItsSuccessorIsAbandoned(t *testing.T) {
	a := newQuickNet(t).startHolders("a")[0]
	local := leasedFrom(t, a)
	check(t, a.Convert(t.Context(), "jobs", mailbox.Settings{}))
	check(t, a.mailbox("jobs").Abandon(t.Context(), actors.KeepReferrers, nil))
	must(local.Rebind(t.Context(), bindings.Edit{Add: []topics.Filter{{Text: "news"}}}, nil))
	put(t, local, "after")
	eventually(t, "the message can be taken", func() bool {
		taken, _ := local.Take(t.Context(), actors.Take{})
		return len(taken) == 1 && string(taken[0].Body) == "after"
	})
	if found := a.finder.Subscribers("news", nil); len(found) != 1 {
		t.Errorf("%d subscribers", len(found))
	}
}

func TestAConversionAfterAnAbandonedOneHandsItsKeysOverFirst(t *testing.T) {
	a := newQuickNet(t).startHolders("a")[0]
	local := leasedFrom(t, a)
	for round := range uint64(5) {
		check(t, a.Convert(t.Context(), "jobs", mailbox.Settings{}))
		check(t, a.mailbox("jobs").Abandon(t.Context(), actors.KeepReferrers, nil))
		body := fmt.Sprint("job ", round)
		check(t, ship(t, local, 2*round+1, body))
		check(t, a.Convert(t.Context(), "jobs", mailbox.Settings{}))
		check(t, ship(t, a.mailbox("jobs"), 2*round+2, body))
		eventually(t, "only the leased message is left", func() bool {
			return must(local.Stats(t.Context())).Messages() == 1 && a.client.Transfer().Waiting("jobs") == 0
		})
		wantBodies(t, a.mailbox("jobs"), body)
	}
}

func TestASecondCommandToConvertLeavesNewPutsWaiting(t *testing.T) {
	a, began := newQuickNet(t).startHolders("a")[0], time.Now()
	for range 2 {
		_, _, err := a.client.Convert(t.Context(), "jobs", mailbox.Settings{})
		check(t, err)
	}
	m, stored := a.client.ByName("jobs"), make(chan error, 1)
	m.Put(actors.Put{Messages: message("new")}, func(_ []mailbox.ID, err error) { stored <- err })
	handOver(t, a, "old")
	eventually(t, "the old message has arrived", a.client.Transfer().Mark("jobs"))
	if time.Since(began) >= leader.GateLimit {
		t.Skip("the machine is so slow that the put has stopped waiting")
	}
	m.Converted()
	check(t, <-stored)
	wantBodies(t, m, "old", "new")
}

func TestAConversionDoesNotWaitForMessagesThatFollowItsOwn(t *testing.T) {
	a := newQuickNet(t).startHolders("a")[0]
	m := a.declare("jobs", mailbox.Settings{MaxMessages: new(int64(1))})
	handOver(t, a, "fills the mailbox", "last of the conversion")
	arrived := a.client.Transfer().Mark("jobs")
	if handOver(t, a, "a dead letter"); arrived() {
		t.Fatal("a message has arrived in a full mailbox")
	}
	check(t, settle(t, m, takeOne(t, m), mailbox.Ack))
	eventually(t, "the conversion's messages have arrived", arrived)
	wantBodies(t, m, "last of the conversion")
}
