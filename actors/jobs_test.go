package actors

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

// withDeadLetters declares "jobs", whose dead letters go to "dead".
func (a *agent) withDeadLetters(maxDeliveries int) *Mailbox {
	a.declare("dead", mailbox.Settings{})
	return a.declare("jobs", mailbox.Settings{MaxDeliveries: maxDeliveries, DeadLetter: "dead"})
}

func (a *agent) settle(m *Mailbox, how mailbox.Settlement) error {
	return AwaitErr(a.t.Context(), func(done func(error)) { m.Settle(how, done) })
}

// takeNow takes without waiting.
func (a *agent) takeNow(m *Mailbox, take Take) []mailbox.Delivery {
	a.t.Helper()
	got, err := m.Take(a.t.Context(), take)
	must(a.t, err)
	return got
}

// crashActor makes a mailbox start again from what it has on the disk.
func (a *agent) crashActor(m *Mailbox) {
	a.t.Helper()
	if _, err := ask(a.t.Context(), m, func(*core) int { panic("a bug") }); !errors.Is(err, mailbox.ErrUnavailable) {
		a.t.Fatalf("the panic gave %v", err)
	}
}

// holders are the two ways to hold up to 1,000 messages on a connection. Each
// waits for the first, and returns a function that ends the connection.
var holders = map[string]func(a *agent, m *Mailbox) (end func(done func(error))){
	"consumer": func(a *agent, m *Mailbox) func(func(error)) {
		k := m.Consume(Consume{Prefetch: 1000, Deliver: Parcel.Done, Ended: func(error) {}})
		eventually(a.t, "the consumer has messages", func() bool { return m.Stats().Leased > 0 })
		return k.Close
	},
	"held take": func(a *agent, m *Mailbox) func(func(error)) {
		holder := a.NewHolder()
		a.takeNow(m, Take{Max: 1000, Holder: holder, Wait: time.Minute})
		a.takeNow(m, Take{Max: 1000, Holder: holder})
		return func(done func(error)) { m.Release(holder, done) }
	},
}

func TestTheAgentsStopCountsNoDelivery(t *testing.T) {
	for name, hold := range holders {
		for _, c := range []struct {
			messages    int
			closedFirst bool
		}{{1, true}, {50, true}, {1, false}, {50, false}} {
			t.Run(fmt.Sprint(name, c), func(t *testing.T) {
				a := start(t, store.Options{})
				m := a.withDeadLetters(1)
				a.put(m, make([]string, c.messages)...)
				end := hold(a, m)
				if a.BeginStop(); c.closedFirst {
					must(t, AwaitErr(t.Context(), end))
				}
				a = a.restart()
				got := a.takeNow(a.Lookup("jobs"), Take{Max: 100})
				if len(got) != c.messages || slices.ContainsFunc(got, func(d mailbox.Delivery) bool { return d.Deliveries != 1 }) {
					t.Errorf("after the stop a take got %+v", got)
				}
			})
		}
	}
}

func TestAPoisonMessageTakesNoOtherWithIt(t *testing.T) {
	for name, hold := range holders {
		for maxDeliveries, crashes := range map[int]int{1: 2, 3: 3} {
			t.Run(fmt.Sprint(name, maxDeliveries), func(t *testing.T) {
				a := start(t, store.Options{})
				a.put(a.withDeadLetters(maxDeliveries), append([]string{"poison"}, make([]string, 500)...)...)
				for range crashes {
					must(t, AwaitErr(t.Context(), hold(a, a.Lookup("jobs"))))
					a = a.restart()
				}
				dead := a.Lookup("dead")
				letter := a.take(dead, "poison", 1)
				if cause := letter.Headers.Get(mailbox.ErrorHeader); cause != "connection or consumer closed" {
					t.Errorf("it died of %q", cause)
				}
				if good := a.takeNow(a.Lookup("jobs"), Take{Max: 1000}); len(good) != 500 || dead.Stats().Messages() != 1 {
					t.Errorf("%d messages are left, and %d are dead", len(good), dead.Stats().Messages())
				}
			})
		}
	}
}

func TestAReceiptNamesOneLease(t *testing.T) {
	a := start(t, store.Options{})
	m := a.declare("jobs", mailbox.Settings{})
	a.put(m, "job")
	holder := a.NewHolder() // Its lease is never written down.
	lost := a.takeNow(m, Take{Holder: holder})[0]
	a.crashActor(m)
	current := a.take(m, "job", lost.Deliveries)

	a = a.restart()
	m = a.Lookup("jobs")
	if err := a.settle(m, mailbox.Settlement{ID: lost.ID, Verb: mailbox.Nack, Token: lost.Token}); !errors.Is(err, mailbox.ErrStale) {
		t.Fatalf("a nack from before the crash: %v", err)
	}
	must(t, a.settle(m, mailbox.Settlement{ID: current.ID, Token: current.Token}))
}

func TestADeadLetterSaysWhyItDied(t *testing.T) {
	a := start(t, store.Options{})
	m := a.withDeadLetters(2)
	must(t, a.Abandon(a.Lookup("dead"), KeepReferrers, nil)) // so that the letter waits through a restart
	a.put(m, "job")
	first := a.take(m, "job", 1)
	must(t, a.settle(m, mailbox.Settlement{ID: first.ID, Verb: mailbox.Nack, Reason: "first"}))

	a = a.restart()
	m = a.Lookup("jobs")
	last := a.take(m, "job", 2)
	if first.LastDelivery || !last.LastDelivery || first.FirstDeliveredAt.IsZero() ||
		last.FirstDeliveredAt.Sub(last.PutAt) != first.FirstDeliveredAt.Sub(first.PutAt) {
		t.Errorf("the deliveries are %+v and %+v", first, last)
	}
	for _, bad := range []string{strings.Repeat("x", mailbox.MaxReasonBytes+1), "\xff"} {
		if err := a.settle(m, mailbox.Settlement{ID: last.ID, Verb: mailbox.Nack, Reason: bad}); !errors.Is(err, mailbox.ErrInvalid) {
			t.Errorf("the reason %.9q: %v", bad, err)
		}
	}
	must(t, a.settle(m, mailbox.Settlement{ID: last.ID, Verb: mailbox.Nack, Reason: "no such user"}))

	a = a.restart()
	letter := a.take(a.declare("dead", mailbox.Settings{}), "job", 1)
	if letter.Headers.Get(mailbox.ErrorHeader) != "no such user" || letter.Headers.Get(mailbox.DeliveriesHeader) != "2" {
		t.Errorf("the letter has %v", letter.Headers)
	}
	if left := letter.Revived().Headers; len(left) > 0 {
		t.Errorf("revived, it has %v", left)
	}
}

func TestAClaimIsNeitherATakeNorAnAck(t *testing.T) {
	a := start(t, store.Options{})
	m, other := a.declare("dead", mailbox.Settings{}), a.declare("other", mailbox.Settings{})
	ids, foreign, holder := a.put(m, "a", "b"), a.put(other, "c")[0], a.NewHolder()
	if d, err := m.ClaimID(holder, ids[1]); err != nil || string(d.Body) != "b" {
		t.Fatalf("claimed %+v, %v", d, err)
	}
	for id, want := range map[mailbox.ID]error{ids[1]: mailbox.ErrInUse, foreign: mailbox.ErrNoMessage} {
		if _, err := m.ClaimID(holder, id); !errors.Is(err, want) {
			t.Errorf("claiming %s: %v, want %v", id, err, want)
		}
	}
	_, err := m.Claim(holder, mailbox.ID{}, 10)
	must(t, errors.Join(err, settle(m, ids[0], mailbox.Ack), settle(m, ids[1], mailbox.Ack)))
	if totals := m.Stats().Totals; totals != (mailbox.Totals{Puts: 2}) {
		t.Errorf("the totals are %+v", totals)
	}
}

func TestGroupsKeepTheirOrderThroughARestart(t *testing.T) {
	a := start(t, store.Options{})
	m := a.declare("jobs", mailbox.Settings{})
	large := strings.Repeat("x", 5000)
	_, err := tryPut(m, Put{Messages: []*mailbox.Message{
		{Group: "a", Body: []byte(large)}, {Group: "a", Body: []byte("a2"), Key: -1}, {Group: "a"}, {Group: "b", Body: []byte("b1")},
	}})
	must(t, err)
	first := a.take(m, large, 1)

	a = a.restart()
	m = a.Lookup("jobs")
	if got := a.takeNow(m, Take{Max: 10}); len(got) != 1 || got[0].Group != "b" {
		t.Fatalf("while a's first is leased, a take got %+v", got)
	}
	must(t, settle(m, first.ID, mailbox.Ack))
	if got := a.takeNow(m, Take{Max: 10, WholeGroups: true}); len(got) != 2 || string(got[0].Body) != "a2" {
		t.Fatalf("the rest of the group is %+v", got)
	}
}

func TestAGroupGoesOnOnlyAfterItsAckIsSynced(t *testing.T) {
	a := start(t, store.Options{})
	m := a.declare("jobs", mailbox.Settings{})
	_, err := tryPut(m, Put{Messages: []*mailbox.Message{{Group: "g", Body: []byte("first")}, {Group: "g", Body: []byte("second")}}})
	must(t, err)
	first, disk := a.take(m, "first", 1), make(chan struct{})
	a.store.Commit(nil, func(error) { <-disk })
	m.Settle(mailbox.Settlement{ID: first.ID}, nil)
	early := a.takeNow(m, Take{})
	if close(disk); len(early) > 0 {
		t.Fatalf("%q was delivered while a crash could still bring its predecessor back", early[0].Body)
	}
	if got := a.takeNow(m, Take{Wait: time.Minute}); len(got) != 1 {
		t.Fatalf("after the sync, a take got %+v", got)
	}
}

func TestARepeatedPutGetsTheFirstIDs(t *testing.T) {
	a := start(t, store.Options{})
	m := a.declare("jobs", mailbox.Settings{Dedup: true, MaxMessages: new(int64(2))})
	put := Put{IdempotencyKey: "once", SkipDuplicates: true}
	first, err := tryPut(m, put, "a", "a", "b")
	must(t, err)
	repeat := func(when string, messages int) {
		t.Helper()
		if ids, err := tryPut(m, put, "other"); err != nil || !slices.Equal(ids, first) || m.Stats().Messages() != messages {
			t.Fatalf("%s: got %v, %v and %d messages; want %v", when, ids, err, m.Stats().Messages(), first)
		}
	}
	repeat("while the mailbox is full", 2)
	_, err = m.Purge(t.Context())
	must(t, err)
	repeat("after a purge", 0)
	a.crashActor(m)
	repeat("after a crash", 0)
	put.From = &Position{Stream: "s", Last: 1}
	repeat("from another agent", 0)
	put.From = &Position{Stream: "s", After: 1, Last: 2}
	repeat("next in that stream", 0)

	must(t, AwaitErr(t.Context(), func(done func(error)) { must(t, a.Abandon(m, KeepReferrers, done)) }))
	if ledger := a.ledgerOf(m); len(ledger.KeyedPuts) > 0 {
		t.Errorf("the abandon left %+v", ledger)
	}
}

func (a *agent) ledgerOf(m *Mailbox) store.Ledger {
	must(a.t, syncOf(a.store, nil))
	reader := a.store.NewReader()
	defer reader.Close()
	ledger, err := reader.Load(m.number, func(mailbox.Stored, *mailbox.Mark) {})
	must(a.t, err)
	return ledger
}

func TestARepeatedPutWaitsForTheFirstOnesSync(t *testing.T) {
	a := start(t, store.Options{})
	m := a.declare("jobs", mailbox.Settings{})
	disk, answers := make(chan struct{}), make(chan string, 2)
	a.store.Commit(nil, func(error) { <-disk })
	for _, who := range []string{"first", "repeat"} {
		m.Put(Put{Messages: []*mailbox.Message{{}}, IdempotencyKey: "once"}, func(_ []mailbox.ID, err error) { answers <- fmt.Sprint(who, err) })
		_, _ = m.Waiters(t.Context()) // The actor has served the put when this returns.
	}
	early := len(answers)
	close(disk)
	if got := <-answers + <-answers; early > 0 || got != "first<nil>repeat<nil>" {
		t.Errorf("got %s, of which %d before the sync", got, early)
	}
}

func TestIdempotencyKeysGoByThemselves(t *testing.T) {
	a := start(t, store.Options{})
	m := a.declare("jobs", mailbox.Settings{IdempotencyWindow: new(time.Millisecond)})
	_, err := tryPut(m, Put{IdempotencyKey: "once"}, "a")
	must(t, err)
	eventually(t, "the key has left the disk", func() bool { return len(a.ledgerOf(m).KeyedPuts) == 0 })
	if _, err := tryPut(m, Put{IdempotencyKey: "once"}, "a"); err != nil || m.Stats().Ready != 2 {
		t.Errorf("after the window: %v, and %+v", err, m.Stats().Counts)
	}
}

func TestASendersOldStreamsAreForgotten(t *testing.T) {
	a := start(t, store.Options{})
	m := a.declare("jobs", mailbox.Settings{})
	send := func(sender string, stream uint64) error {
		_, err := tryPut(m, Put{Sender: sender, From: &Position{Stream: fmt.Sprint(stream), Last: stream}}, "x")
		return err
	}
	must(t, send("", 1))
	if err := send("web", 1); !errors.Is(err, ErrStoredBefore) {
		t.Errorf("a batch that was stored without its sender: %v", err)
	}
	must(t, send("other", 2))
	for stream := range uint64(maxStreams + 1) {
		must(t, send("web", 10+stream))
	}
	if got := a.ledgerOf(m).Positions; len(got) != maxStreams+2 || got["web/10"] != 0 || got["other/2"] != 2 {
		t.Errorf("the positions are %v", got)
	}
}
