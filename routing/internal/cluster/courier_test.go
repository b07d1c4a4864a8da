package cluster

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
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

// unplugged is a cluster without ports, which knows one agent, "other", as dead.
func unplugged(t *testing.T) *Cluster {
	disk := must(store.Open(store.Options{Dir: t.TempDir()}))
	c := &Cluster{
		Config:    Config{Store: disk, Registry: must(actors.Start(disk, mailbox.DefaultLimits(), quiet))},
		directory: must(loadDirectory(disk)), couriers: map[string]*courier{},
	}
	c.ctx, c.stop = context.WithCancel(context.Background())
	c.directory.update(&peer{}, card{Identity: "other"}, Dead)
	t.Cleanup(func() {
		c.stop()
		c.workers.Wait()
		c.Registry.Close()
		if err := disk.Close(); err != nil {
			t.Error(err)
		}
	})
	return c
}

// From the second put on, the outbox is in the courier's queue already.
func TestAPutIsAnsweredIfItsAgentDiesDuringTheSync(t *testing.T) {
	c := unplugged(t)
	for i := range 3 {
		time.Sleep(2 * watchEvery) // or the courier's watch would wake it
		answer := make(chan bool, 1)
		c.Put(Route{Agent: "other", Mailbox: "jobs", Alive: true}, actors.Put{Messages: []*mailbox.Message{{}}}, "", func() {},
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
	const roundTrip = 10 * silenceLimit
	resends := 0
	for ; resends < 100; resends++ {
		f := &flight{outbox: o}
		k.flights[f.serial], o.inFlight, k.progress = f, []*flight{f}, time.Now().Add(-roundTrip)
		if k.watchTime(); len(k.flights) > 0 {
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
	k.settle(&result{Serial: 3})
	k.progress = time.Now().Add(time.Hour) // results keep coming, however slowly the test runs
	if k.watchTime(); len(lost.inFlight) > 0 || !lost.queued {
		t.Error("the lost shipment is not sent again")
	}
	if len(overtaken.inFlight) == 0 || len(behind.inFlight) == 0 {
		t.Error("a shipment that may still be answered was given up")
	}
}

func TestResumingKeepsAnOutboxThatIsInUse(t *testing.T) {
	c := unplugged(t)
	route := Route{Agent: "other", Mailbox: "jobs"}
	_, before, _ := c.outboxFor(route)
	c.resumeOutboxes()
	if _, after, err := c.outboxFor(route); after != before || err != nil {
		t.Errorf("the outbox has a second reader: %v", err)
	}
}
