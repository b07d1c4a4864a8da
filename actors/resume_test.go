package actors

import (
	"errors"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

// bubbleStorage lets actors in a synctest bubble use a store that runs outside it, with the bubble's clock.
type bubbleStorage struct {
	localStorage
	started time.Time
	mu      sync.Mutex
	results chan error // made outside the bubble, since the store's goroutine sends on it
}

func (s *bubbleStorage) Now() (mailbox.Time, time.Time) {
	return mailbox.Time(time.Since(s.started) + 1), time.Now()
}

func (s *bubbleStorage) Commit(b *store.Batch, synced func(error)) {
	s.mu.Lock()
	s.Store.Commit(b, func(err error) { s.results <- err })
	err := <-s.results
	s.mu.Unlock()
	if synced != nil {
		synced(err)
	}
}

// inBubble runs a test on a fake clock. Each call of lead ends a shard's leadership, and starts the next.
func inBubble(t *testing.T, test func(t *testing.T, lead func() *agent)) {
	st, err := store.Open(store.Options{Dir: t.TempDir()})
	must(t, err)
	defer func() { must(t, st.Close()) }()
	storage := &bubbleStorage{localStorage: localStorage{st}, results: make(chan error)}
	synctest.Test(t, func(t *testing.T) {
		storage.started = time.Now()
		local := newRegistry(&shared{limits: mailbox.DefaultLimits(), log: slog.New(slog.DiscardHandler)}, storage)
		local.startSystem()
		defer local.Close()
		stop := func() {}
		defer func() { stop() }()
		test(t, func() *agent {
			stop()
			shard, err := local.StartShard(storage)
			must(t, err)
			stop = shard.Close
			return &agent{Registry: shard, t: t}
		})
	})
}

func TestALostLeaseCanBeAckedFor30Seconds(t *testing.T) {
	for _, cause := range []string{"broken link", "new leader"} {
		t.Run(cause, func(t *testing.T) {
			inBubble(t, func(t *testing.T, lead func() *agent) {
				a := lead()
				m, holder := a.declare("jobs", mailbox.Settings{}), a.NewHolder()
				a.put(m, "in time", "too late")
				held := a.takeNow(m, Take{Max: 2, Holder: holder})
				if cause == "broken link" {
					m.Withdraw(holder, nil)
				} else {
					m = lead().Lookup("jobs")
				}
				time.Sleep(29 * time.Second)
				must(t, a.settle(m, mailbox.Settlement{ID: held[0].ID, Token: held[0].Token}))
				time.Sleep(2 * time.Second)
				if err := a.settle(m, mailbox.Settlement{ID: held[1].ID, Token: held[1].Token}); !errors.Is(err, mailbox.ErrStale) {
					t.Fatalf("an ack after 31 s: %v", err)
				}
				a.take(m, "too late", 1)
			})
		})
	}
}

func TestASupersededLeaseCountsAgainstThePrefetchFor30Seconds(t *testing.T) {
	inBubble(t, func(t *testing.T, lead func() *agent) {
		a := lead()
		m := a.declare("jobs", mailbox.Settings{})
		a.put(m, "taken again", "next", "beyond the prefetch")
		held := a.takeNow(m, Take{Holder: a.NewHolder()})
		m = lead().Lookup("jobs")
		a.take(m, "taken again", 1)
		m.Consume(Consume{Prefetch: 1, Held: held, Deliver: Parcel.Done, Ended: func(error) {}})
		time.Sleep(29 * time.Second)
		before := m.Stats().Leased
		time.Sleep(2 * time.Second)
		if after := m.Stats().Leased; before != 1 || after != 2 {
			t.Errorf("%d messages are leased after 29 s and %d after 31 s, want 1 and 2", before, after)
		}
	})
}

func TestAReplicatedMailboxWaitsForTheConsumerThatHasSetDeleteWhenUnused(t *testing.T) {
	inBubble(t, func(t *testing.T, lead func() *agent) {
		a := lead()
		m := a.declare("jobs", mailbox.Settings{})
		a.put(m, "backlog")
		time.Sleep(time.Minute)
		must(t, a.Configure(m, func(s *mailbox.Settings) error { s.DeleteWhenUnused = new(time.Duration(0)); return nil }, nil))
		time.Sleep(4 * time.Second)
		early := m.Gone()
		time.Sleep(2 * time.Second)
		if early || !m.Gone() {
			t.Errorf("gone after 4 s: %t, and after 6 s: %t", early, m.Gone())
		}
	})
}
