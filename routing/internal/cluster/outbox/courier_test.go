package outbox

import (
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/cluster/directory"
	"github.com/lyra-mq/lyra/routing/internal/cluster/membership"
	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
	"github.com/lyra-mq/lyra/routing/internal/shared"
)

// These are the moments that the tests with whole agents, in cmd/lyrad, cannot aim at.

const patience = time.Minute

var quiet = slog.New(slog.DiscardHandler)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// offline is a Set whose node has no ports, and knows one agent, "other", as dead.
func offline(t *testing.T) *Set {
	disk := must(store.Open(store.Options{Dir: t.TempDir()}))
	b := disk.NewBatch()
	b.SetRow(store.Peers, "other", []byte(`{"identity":"other","name":"other"}`))
	if err := disk.Sync(b); err != nil {
		t.Fatal(err)
	}
	sharedMap := must(shared.Load(disk))
	node := must(membership.New(membership.Config{Key: []byte("a secret for the tests"), Store: disk, Shared: sharedMap, Log: quiet}))
	s := New(Config{
		Node: node, Directory: must(directory.Load(node, directory.NewCatalog(), sharedMap, disk, quiet)),
		Registry: must(actors.Start(disk, mailbox.DefaultLimits(), quiet)), Limits: mailbox.DefaultLimits(), Log: quiet,
	})
	s.Find = func(name string) Destination { return s.Registry.Lookup(name) }
	t.Cleanup(func() {
		s.Close()
		s.Registry.Close()
		if err := disk.Close(); err != nil {
			t.Error(err)
		}
	})
	return s
}

// From the second put on, the outbox is in the courier's queue already.
func TestAPutIsAnsweredIfItsAgentDiesDuringTheSync(t *testing.T) {
	s := offline(t)
	for i := range 3 {
		time.Sleep(2 * checkEvery) // or the courier's timer would wake it
		answer := make(chan bool, 1)
		s.Put(directory.Route{Agent: "other", Mailbox: "jobs", Alive: true}, actors.Put{Messages: []*mailbox.Message{{}}}, "", func() {},
			func(_ []mailbox.ID, queued bool, err error) { answer <- queued && err == nil })
		select {
		case queued := <-answer:
			if !queued {
				t.Fatalf("put %d was not queued", i)
			}
		case <-time.After(patience):
			t.Fatalf("put %d has no answer", i)
		}
	}
}

func TestASlowLinkGetsLongerAfterEachSilence(t *testing.T) {
	k, o := &courier{flights: map[uint64]*flight{}}, &outbox{}
	const roundTrip = 10 * resultTimeout
	resends := 0
	for ; resends < 100; resends++ {
		f := &flight{outbox: o}
		k.flights[f.serial], o.inFlight, k.progress = f, []*flight{f}, time.Now().Add(-roundTrip)
		if k.checkTimeouts(); len(k.flights) > 0 {
			break
		}
	}
	if resends != 4 {
		t.Errorf("a shipment whose result takes %v was given up %d times, want 4", roundTrip, resends)
	}
}

func TestALostResultIsNoticedWhileOtherOutboxesGetTheirs(t *testing.T) {
	k := &courier{flights: map[uint64]*flight{}}
	send := func(ago time.Duration) *outbox {
		k.serial++
		f := &flight{outbox: &outbox{}, serial: k.serial, sent: time.Now().Add(-ago), batches: []batch{{{}}}}
		k.flights[f.serial], f.outbox.inFlight = f, []*flight{f}
		return f.outbox
	}
	lost, overtaken, _, behind := send(time.Hour), send(-time.Hour), send(0), send(time.Hour)
	k.settle(&wire.Result{Serial: 3})
	k.progress = time.Now().Add(time.Hour) // results keep coming, however slowly the test runs
	if k.checkTimeouts(); len(lost.inFlight) > 0 || !lost.queued {
		t.Error("the lost shipment is not sent again")
	}
	if len(overtaken.inFlight) == 0 || len(behind.inFlight) == 0 {
		t.Error("a shipment that may still be answered was given up")
	}
}

func TestResumingKeepsAnOutboxThatIsInUse(t *testing.T) {
	s := offline(t)
	route := directory.Route{Agent: "other", Mailbox: "jobs"}
	_, before, _ := s.outboxFor(route)
	s.Resume()
	if _, after, err := s.outboxFor(route); after != before || err != nil {
		t.Errorf("the outbox has a second reader: %v", err)
	}
}

// recorder is a Destination that passes on what it is sent, and stores nothing.
type recorder chan actors.Put

func (r recorder) Put(put actors.Put, done func([]mailbox.ID, error)) {
	r <- put
	done(make([]mailbox.ID, len(put.Messages)), nil)
}

// Only with its position can the mailbox tell a batch that it has from before the sender's restart.
func TestAForgottenAgentsOutboxReachesAReplicatedMailboxWithItsPositions(t *testing.T) {
	s, jobs := offline(t), make(recorder, 1)
	s.Find = func(string) Destination { return jobs }
	s.Replicated = s.Find
	s.Queue(directory.Route{Agent: "forgotten", Mailbox: "jobs"}, []*mailbox.Message{{}}, func([]mailbox.ID, bool, error) {})
	if put := <-jobs; put.From == nil {
		t.Errorf("the mailbox got %+v", put)
	}
}

// unavailable is a replicated mailbox that may or may not store what it is sent.
type unavailable chan struct{}

func (m unavailable) Put(_ actors.Put, done func([]mailbox.ID, error)) {
	m <- struct{}{}
	done(nil, mailbox.ErrUnavailable.With("no majority"))
}

func (m unavailable) awaitTries(t *testing.T, n int) {
	t.Helper()
	for try := range n {
		select {
		case <-m:
		case <-time.After(patience):
			t.Fatalf("the replicated mailbox was tried %d times, want %d", try, n)
		}
	}
}

func TestAnOutboxThatGoesStraightToAReplicatedMailboxKeepsTryingAlsoAfterARestart(t *testing.T) {
	s, jobs := offline(t), make(unavailable, 1000)
	var converted atomic.Bool
	s.Replicated = func(string) Destination {
		if !converted.Load() {
			return nil
		}
		return jobs
	}
	stored := make(chan bool)
	s.Put(directory.Route{Agent: "other", Mailbox: "jobs"}, actors.Put{Messages: []*mailbox.Message{{}}}, "", func() { close(stored) },
		func([]mailbox.ID, bool, error) {})
	<-stored
	converted.Store(true)
	s.HandOver("jobs")
	jobs.awaitTries(t, 3)
	s.Close()

	jobs = make(unavailable, 1000)
	again := New(s.Config)
	defer again.Close()
	again.Resume()
	jobs.awaitTries(t, 1)
}

func TestAPutThatReachesAnOutboxAfterItsNameBecameReplicatedIsHandedOver(t *testing.T) {
	s, jobs := offline(t), make(unavailable, 1000)
	s.Replicated = func(string) Destination { return jobs }
	s.HandOver("jobs")
	s.Queue(directory.Route{Agent: "other", Mailbox: "jobs"}, []*mailbox.Message{{}}, func([]mailbox.ID, bool, error) {})
	jobs.awaitTries(t, 1)
}
