package actors

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

// recorder is a Successor that notes the puts which are passed on to it.
type recorder struct {
	Successor
	puts     []Put
	consumes chan Consume
	gone     atomic.Bool
}

func (r *recorder) Consume(consume Consume) (*Consumer, error) {
	if r.consumes == nil {
		return nil, mailbox.ErrUnavailable
	}
	r.consumes <- consume
	return NewConsumer(nil, func(done func(error)) { consume.Unsent(); done(nil) }), nil
}

func (r *recorder) Put(put Put, done func([]mailbox.ID, error)) {
	r.puts = append(r.puts, put)
	done(nil, nil)
}

func (r *recorder) Gone() bool { return r.gone.Load() }

func TestAMessageThatMayBeMovingCannotBeRemoved(t *testing.T) {
	a := start(t, store.Options{Dir: t.TempDir()})
	m := a.declare("jobs", mailbox.Settings{})
	ids := a.put(m, "leased", "moving")
	a.take(m, "leased", 1)
	m.Redirect(new(recorder))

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

func TestAMessageThatMayBeMovingCannotBeClaimed(t *testing.T) {
	a := start(t, store.Options{})
	m := a.declare("dead", mailbox.Settings{})
	id := a.put(m, "moving")[0]
	m.Redirect(new(recorder))
	if claimed, err := m.Claim(a.NewHolder(), mailbox.ID{}, 1); !errors.Is(err, mailbox.ErrUnavailable) {
		t.Errorf("a claim got %d messages, %v", len(claimed), err)
	}
	if _, err := m.ClaimID(a.NewHolder(), id); !errors.Is(err, mailbox.ErrUnavailable) {
		t.Errorf("a claim by ID: %v", err)
	}
}

func TestAPutAfterARedirectIsPassedOnThoughTheActorIsBehind(t *testing.T) {
	a := start(t, store.Options{})
	m, to, sent := a.declare("jobs", mailbox.Settings{}), new(recorder), make(chan struct{})
	m.send(&query{run: func(*core) { <-sent }})
	ignore := func([]mailbox.ID, error) {}
	m.Put(Put{Messages: []*mailbox.Message{{}}, IdempotencyKey: "before"}, ignore)
	m.Redirect(to)
	m.Put(Put{Messages: []*mailbox.Message{{}}, IdempotencyKey: "after"}, ignore)
	passedOn := len(to.puts)
	close(sent)
	keys, err := m.KeyedPuts(t.Context())
	if must(t, err); len(keys) != 1 || keys[0].Key != "before" || passedOn != 1 {
		t.Errorf("it has stored %v, and passed %d puts on", keys, passedOn)
	}
}

func TestAMailboxWhoseSuccessorIsGoneStaysAndStoresItsPuts(t *testing.T) {
	a := start(t, store.Options{})
	m, to := a.declare("jobs", mailbox.Settings{}), new(recorder)
	m.Redirect(to)
	to.gone.Store(true)
	must(t, m.AbandonIfEmpty(t.Context()))
	a.put(m, "kept")
	m.Redirect(nil)
	a.take(m, "kept", 1)
}

func TestAConsumerThatFailsOnTheSuccessorGivesBackItsLocalLeases(t *testing.T) {
	for _, how := range []string{"gone", "refused", "ended later"} {
		t.Run(how, func(t *testing.T) {
			a := start(t, store.Options{})
			m, to := a.declare("jobs", mailbox.Settings{}), new(recorder)
			a.put(m, "held")
			delivered, ended := make(chan Parcel, 1), make(chan error, 1)
			m.Consume(Consume{Deliver: func(p Parcel) { delivered <- p }, Ended: func(err error) { ended <- err }})
			(<-delivered).Done()
			if to.gone.Store(how == "gone"); how == "ended later" {
				to.consumes = make(chan Consume, 1)
			}
			if m.Redirect(to); to.consumes != nil {
				(<-to.consumes).Ended(mailbox.ErrUnavailable)
			}
			if err := <-ended; !errors.Is(err, mailbox.ErrUnavailable) {
				t.Errorf("the consumer ended with %v", err)
			}
			m.Redirect(nil)
			a.take(m, "held", 1)
		})
	}
}

func TestAMovedConsumersUnsentMessageGoesBackUncounted(t *testing.T) {
	a := start(t, store.Options{})
	m, to := a.declare("jobs", mailbox.Settings{}), &recorder{consumes: make(chan Consume, 1)}
	a.put(m, "sent", "unsent")
	delivered := make(chan Parcel, 2)
	var unsent mailbox.Delivery
	k := m.Consume(Consume{Prefetch: 2, Deliver: func(p Parcel) { delivered <- p }, Ended: func(error) {}, Unsent: func() []Parcel {
		return []Parcel{{Deliveries: []mailbox.Delivery{unsent}}}
	}})
	unsent = (<-delivered).Deliveries[1]
	m.Redirect(to)
	<-to.consumes
	must(t, AwaitErr(t.Context(), k.Close))
	m.Redirect(nil)
	must(t, settle(m, a.take(m, "sent", 2).ID, mailbox.Ack))
	a.take(m, "unsent", 1)
}

func TestAMessageThatHasLeftTheDiskLeavesARedirectedMailbox(t *testing.T) {
	a := start(t, store.Options{})
	m, transit := a.declare("jobs", mailbox.Settings{}), a.declare("transit", mailbox.Settings{})
	a.put(m, "moved")
	m.Redirect(new(recorder))
	seen, err := m.Peek(t.Context(), mailbox.ID{}, 1, nil)
	must(t, err)
	_, err = tryPut(transit, Put{Replaces: seen}, "moved")
	must(t, err)
	m.send(&query{run: (*core).dropCache})
	if seen, err = m.Peek(t.Context(), mailbox.ID{}, 1, nil); len(seen) > 0 || err != nil || m.Stats().Messages() > 0 {
		t.Errorf("a peek got %d messages, %v", len(seen), err)
	}
}

func TestNoLocalMailboxCallsItselfReplicated(t *testing.T) {
	if _, _, err := start(t, store.Options{}).Declare("jobs", mailbox.Settings{Replicated: true}, nil); !errors.Is(err, mailbox.ErrUnavailable) {
		t.Errorf("got %v", err)
	}
}

func TestTheLatestRedirectHolds(t *testing.T) {
	a := start(t, store.Options{})
	m := a.declare("jobs", mailbox.Settings{})
	a.put(m, "moving")
	sent := make(chan struct{})
	m.send(&query{run: func(*core) { <-sent }})
	m.Redirect(nil)
	m.Redirect(new(recorder))
	close(sent)
	if taken, err := m.Take(t.Context(), Take{}); !errors.Is(err, ErrRedirected) {
		t.Errorf("a take got %d messages, %v", len(taken), err)
	}
}

func TestAResentRepeatOfAnAdoptedPutGetsTheFirstIDs(t *testing.T) {
	a := start(t, store.Options{})
	old, m := a.declare("old", mailbox.Settings{}), a.declare("jobs", mailbox.Settings{})
	first, err := tryPut(old, Put{IdempotencyKey: "k"}, "once")
	must(t, err)
	puts, err := old.KeyedPuts(t.Context())
	must(t, err)
	m.AdoptKeyedPuts(puts, nil)
	for try := range 2 {
		ids, err := tryPut(m, Put{IdempotencyKey: "k", Request: &Request{Sender: "agent", Run: 1, Number: 1}}, "once")
		if must(t, err); ids[0] != first[0] {
			t.Errorf("try %d got the ID %s, want %s", try, ids[0], first[0])
		}
	}
}

// A successor that had adopted the key or the position of a put which a crash then lost would confirm its repeat, and store nothing.
func TestKeysAndPositionsAreHandedOverOnlyOnceSynced(t *testing.T) {
	a := start(t, store.Options{})
	m, disk := a.declare("jobs", mailbox.Settings{}), make(chan struct{})
	a.store.Commit(nil, func(error) { <-disk })
	m.Put(Put{Messages: []*mailbox.Message{{}}, IdempotencyKey: "k", From: &Position{Stream: "s", Last: 1}}, nil)
	briefly := func() context.Context {
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		t.Cleanup(cancel)
		return ctx
	}
	keys, _ := m.KeyedPuts(briefly())
	positions, _ := m.Positions(briefly())
	if close(disk); len(keys)+len(positions) > 0 {
		t.Fatalf("before the sync, got the keys %v and the positions %v", keys, positions)
	}
	keys, err := m.KeyedPuts(t.Context())
	must(t, err)
	positions, err = m.Positions(t.Context())
	if must(t, err); len(keys) != 1 || positions["s"] != 1 {
		t.Errorf("after the sync, got the keys %v and the positions %v", keys, positions)
	}
}

// everyName is an Elsewhere that has every name.
type everyName struct{ Elsewhere }

func (everyName) Has(string) bool { return true }

func TestAMailboxThatAwaitsItsConversionIsNotUnused(t *testing.T) {
	a := start(t, store.Options{})
	m := a.declare("jobs", mailbox.Settings{DeleteWhenUnused: new(time.Duration(0))})
	a.SetElsewhere(everyName{})
	k := m.Consume(Consume{Deliver: Parcel.Done, Ended: func(error) {}})
	must(t, AwaitErr(t.Context(), k.Close))
	a.put(m, "backlog")
}
