package actors

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

// agent is a registry on a store.
type agent struct {
	*Registry
	t    testing.TB
	opts store.Options
	stop func()
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// tinyWindow sends all but the shortest backlog to the disk, in every test.
var tinyWindow = mailbox.Window{RunLength: 4, Runs: 1}

func start(t testing.TB, opts store.Options) *agent {
	t.Helper()
	return startWith(t, opts, tinyWindow)
}

func startWith(t testing.TB, opts store.Options, window mailbox.Window) *agent {
	t.Helper()
	if opts.Dir == "" {
		opts.Dir = t.TempDir()
	}
	st, err := store.Open(opts)
	must(t, err)
	r, err := startLocal(st, &shared{limits: mailbox.DefaultLimits(), log: slog.New(slog.DiscardHandler), window: window})
	must(t, err)
	a := &agent{r, t, opts, sync.OnceFunc(func() {
		r.Close()
		must(t, st.Close())
	})}
	t.Cleanup(a.stop)
	return a
}

func (a *agent) restart() *agent {
	a.stop()
	return start(a.t, a.opts)
}

func (a *agent) declare(name string, settings mailbox.Settings) *Mailbox {
	a.t.Helper()
	m, _, err := a.Declare(name, settings, nil)
	must(a.t, errors.Join(err, syncOf(a.store, nil)))
	return m
}

func tryPut(m *Mailbox, put Put, bodies ...string) ([]mailbox.ID, error) {
	for _, body := range bodies {
		put.Messages = append(put.Messages, &mailbox.Message{Body: []byte(body)})
	}
	return Await(context.Background(), func(done func([]mailbox.ID, error)) { m.Put(put, done) })
}

func (a *agent) put(m *Mailbox, bodies ...string) []mailbox.ID {
	a.t.Helper()
	ids, err := tryPut(m, Put{}, bodies...)
	must(a.t, err)
	return ids
}

func (a *agent) take(m *Mailbox, want string, deliveries int) mailbox.Delivery {
	a.t.Helper()
	got, err := m.Take(a.t.Context(), Take{Wait: time.Minute})
	if err != nil || len(got) != 1 || string(got[0].Body) != want || got[0].Deliveries != deliveries {
		a.t.Fatalf("took %+v, %v; want delivery %d of %q", got, err, deliveries, want)
	}
	return got[0]
}

func settle(m *Mailbox, id mailbox.ID, verb mailbox.Verb) error {
	return AwaitErr(context.Background(), func(done func(error)) { m.Settle(mailbox.Settlement{ID: id, Verb: verb}, done) })
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func TestALeaseSurvivesACleanStop(t *testing.T) {
	a := start(t, store.Options{})
	m := a.declare("jobs", mailbox.Settings{})
	a.put(m, "leased", "waiting")
	d := a.take(m, "leased", 1)

	a = a.restart()
	m = a.Owner(d.ID)
	a.take(m, "waiting", 1)
	must(t, settle(m, d.ID, mailbox.Ack))
}

func TestNoIDIsIssuedTwice(t *testing.T) {
	a := start(t, store.Options{})
	issued := map[mailbox.ID]bool{}
	for round := range 6 {
		m := a.declare("jobs", mailbox.Settings{})
		id := a.put(m, "x")[0]
		if issued[id] {
			t.Fatalf("%s was issued before", id)
		}
		issued[id] = true
		must(t, settle(m, id, mailbox.Remove))
		if round%2 == 1 {
			must(t, a.Abandon(m, KeepReferrers, nil))
		}
		a = a.restart()
	}
}

func TestAbandonLeavesNothingOnTheDisk(t *testing.T) {
	a := start(t, store.Options{})
	for _, n := range []int{3, 1000} { // deleted one by one, and by range
		m := a.declare("jobs", mailbox.Settings{})
		_, err := tryPut(m, Put{From: &Position{Stream: "s", Last: 1}}, append(make([]string, n), string(make([]byte, 5000)))...)
		must(t, err)
		must(t, settle(m, a.take(m, "", 1).ID, mailbox.Nack))
		waiter := make(chan error)
		must(t, a.Configure(m, func(s *mailbox.Settings) error { s.Paused = true; return nil }, nil))
		go func() {
			_, err := m.Take(t.Context(), Take{Wait: Forever})
			waiter <- err
		}()
		must(t, AwaitErr(t.Context(), func(done func(error)) { must(t, a.Abandon(m, KeepReferrers, done)) }))
		if _, err := tryPut(m, Put{}, "late"); !errors.Is(err, mailbox.ErrNoMailbox) || !errors.Is(<-waiter, mailbox.ErrNoMailbox) {
			t.Errorf("a put after the abandon: %v", err)
		}
		reader := a.store.NewReader()
		defined, orphans, err := reader.Mailboxes()
		if reader.Close(); len(defined)+len(orphans) > 0 || err != nil {
			t.Errorf("the disk still has %v and %v: %v", defined, orphans, err)
		}
	}
}

func TestAPanicRestartsOneMailboxFromTheDisk(t *testing.T) {
	a := start(t, store.Options{})
	m, other := a.declare("jobs", mailbox.Settings{}), a.declare("other", mailbox.Settings{})
	a.put(m, "kept")
	bystander := make(chan []mailbox.Delivery)
	go func() {
		got, _ := other.Take(t.Context(), Take{Wait: Forever})
		bystander <- got
	}()
	for range 15 { // more than Proto.Actor's default supervisor allows
		ended := make(chan error, 1)
		m.Consume(Consume{Deliver: Parcel.Done, Ended: func(err error) { ended <- err }})
		_, err := ask(t.Context(), m, func(c *core) int {
			c.state.Purge(c.now.Time) // half done, and never written
			panic("a bug")
		})
		if !errors.Is(err, mailbox.ErrUnavailable) || !errors.Is(<-ended, mailbox.ErrUnavailable) {
			t.Fatalf("the caller got %v", err)
		}
	}
	a.take(m, "kept", 1)
	a.put(other, "unaware")
	if got := <-bystander; len(got) != 1 || a.waiters.Load() != 0 {
		t.Errorf("the other mailbox's waiter got %v, and %d waiters are counted", got, a.waiters.Load())
	}
}

func TestATakeThatEndsAsAMessageArrivesLosesNothing(t *testing.T) {
	a := start(t, store.Options{})
	m := a.declare("jobs", mailbox.Settings{})
	for i := range 300 {
		ctx, cancel := context.WithCancel(t.Context())
		taken := make(chan []mailbox.Delivery)
		go func() {
			got, _ := m.Take(ctx, Take{Wait: time.Duration(1+i%30*20) * time.Microsecond})
			taken <- got
		}()
		m.Put(Put{Messages: []*mailbox.Message{{Body: []byte("x")}}}, func([]mailbox.ID, error) { cancel() })
		got := <-taken
		if len(got) == 0 {
			got = append(got, a.take(m, "x", 1))
		}
		must(t, settle(m, got[0].ID, mailbox.Ack))
	}
}

func TestADeadLetterWaitsForSpace(t *testing.T) {
	a := start(t, store.Options{})
	dead := a.declare("dead", mailbox.Settings{MaxMessages: new(int64(0))})
	m := a.declare("jobs", mailbox.Settings{MaxDeliveries: 2, DeadLetter: "dead", Lease: new(time.Duration(0))})
	id := a.put(m, "poison")[0]
	a.take(m, "poison", 1)
	a.take(m, "poison", 2)
	eventually(t, "it waits", func() bool { return m.Stats().Delayed == 1 })
	must(t, a.Configure(dead, func(s *mailbox.Settings) error { s.MaxMessages = nil; return nil }, nil))

	a = a.restart()
	letter := a.take(a.Lookup("dead"), "poison", 1)
	if h := letter.Headers; h.Get("lyra-origin") != "jobs" || h.Get("lyra-origin-id") != id.String() || h.Get("lyra-reason") != "max_deliveries" {
		t.Errorf("headers %v", h)
	}
	eventually(t, "it has left", func() bool { return a.Lookup("jobs").Stats().Messages() == 0 })
}

func TestDedupCoversWhatWasThereBefore(t *testing.T) {
	a := start(t, store.Options{})
	m := a.declare("jobs", mailbox.Settings{})
	a.put(m, "old")
	m.Put(Put{Messages: []*mailbox.Message{{Body: []byte("in flight")}}}, nil)
	must(t, a.Configure(m, func(s *mailbox.Settings) error { s.Dedup = true; return nil }, nil))
	for range 2 {
		for _, body := range []string{"old", "in flight"} {
			if _, err := tryPut(a.Lookup("jobs"), Put{}, body); !errors.Is(err, mailbox.ErrDuplicate) {
				t.Errorf("%q again: %v", body, err)
			}
		}
		a = a.restart()
	}
}

func TestAStreamIsStoredOnceAndInOrder(t *testing.T) {
	a := start(t, store.Options{})
	a.declare("jobs", mailbox.Settings{})
	for _, c := range []struct {
		after, last uint64
		want        error
	}{{0, 5, nil}, {0, 5, ErrStoredBefore}, {7, 9, ErrOutOfTurn}, {5, 7, nil}, {7, 9, nil}, {5, 7, ErrStoredBefore}} {
		if _, err := tryPut(a.Lookup("jobs"), Put{From: &Position{"s", c.after, c.last}}, "x"); !errors.Is(err, c.want) {
			t.Errorf("%+v: %v", c, err)
		}
		a = a.restart()
	}
	if n := a.Lookup("jobs").Stats().Ready; n != 3 {
		t.Errorf("%d messages, want 3", n)
	}
}

func TestTimersWorkUnasked(t *testing.T) {
	a := start(t, store.Options{})
	short := a.declare("short", mailbox.Settings{Retention: 10 * time.Millisecond})
	a.put(short, make([]string, 5000)...)
	eventually(t, "retention has removed all", func() bool { return short.Stats().Totals.Expired == 5000 })

	unused := a.declare("unused", mailbox.Settings{DeleteWhenUnused: new(time.Duration(0))})
	eventually(t, "the unused mailbox has gone", unused.Gone)
}

func TestAnUnusedMailboxWaitsForAConsumerWhoseAgentHasGone(t *testing.T) {
	a := start(t, store.Options{})
	m := a.declare("jobs", mailbox.Settings{})
	consume := Consume{Deliver: Parcel.Done, Ended: func(error) {}}
	k := m.Consume(consume)
	must(t, a.Configure(m, func(s *mailbox.Settings) error {
		s.DeleteWhenUnused = new(time.Duration(0))
		return nil
	}, nil))
	a.put(m, "job")
	if must(t, AwaitErr(t.Context(), k.Withdraw)); m.Gone() {
		t.Fatal("the mailbox went with the link to its consumer's agent")
	}
	m.Consume(consume).Close(nil)
	eventually(t, "it has gone with a consumer that left", m.Gone)
}

func TestWallClockJumpsLoseNothingAndStrandNothing(t *testing.T) {
	const year = 365 * 24 * time.Hour
	for _, jump := range []time.Duration{year, -year} {
		t.Run(fmt.Sprint(jump), func(t *testing.T) {
			var offset atomic.Int64
			a := start(t, store.Options{Wall: func() time.Time { return time.Now().Round(0).Add(time.Duration(offset.Load())) }})
			m := a.declare("jobs", mailbox.Settings{Retention: time.Hour})
			a.put(m, "long job", "short job")
			long := a.take(m, "long job", 1)
			_, err := m.Take(t.Context(), Take{Lease: new(200 * time.Millisecond)})
			must(t, err)

			offset.Store(int64(jump))
			a = a.restart()
			offset.Add(-int64(year))
			m = a.Lookup("jobs")
			a.take(m, "short job", 2)
			must(t, settle(m, long.ID, mailbox.Ack))
		})
	}
}

func TestADeclareThatChangesNothingStillWaitsForTheSync(t *testing.T) {
	a := start(t, store.Options{})
	var confirmed []string
	var both sync.WaitGroup
	disk := make(chan struct{})
	a.store.Commit(nil, func(error) { <-disk })
	for _, who := range []string{"maker", "latecomer"} {
		both.Add(1)
		_, _, err := a.Declare("jobs", mailbox.Settings{}, func(error) { confirmed = append(confirmed, who); both.Done() })
		if err != nil {
			t.Error(err)
			both.Done()
		}
	}
	close(disk)
	if both.Wait(); fmt.Sprint(confirmed) != "[maker latecomer]" {
		t.Errorf("the order of the confirmations is %v", confirmed)
	}
}

// A restart of the actor can lose the result of a move.
func TestADeadLetterThatHasLeftTheDiskIsForgotten(t *testing.T) {
	a := start(t, store.Options{})
	dead := a.declare("dead", mailbox.Settings{})
	m := a.declare("jobs", mailbox.Settings{MaxDeliveries: 1, DeadLetter: "dead"})
	a.put(m, "x")
	d := a.take(m, "x", 1)
	_, err := tryPut(dead, Put{Replaces: []mailbox.Delivery{d}}, "x")
	must(t, errors.Join(err, settle(m, d.ID, mailbox.Nack)))
	eventually(t, "it is forgotten", func() bool { return m.Stats().Messages() == 0 })
	if n := dead.Stats().Messages(); n != 1 {
		t.Errorf("there are %d dead letters", n)
	}
}
