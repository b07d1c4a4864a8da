package client_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/binproto/client"
	"github.com/lyra-mq/lyra/binproto/internal/nativetest"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// job is a handler that is running, and returns what the test tells it.
type job struct {
	ctx      context.Context
	delivery *client.Delivery
	result   chan error
}

func consume(ctx context.Context, c *client.Client, concurrency int) (jobs chan job, ended chan error) {
	jobs, ended = make(chan job, 100), make(chan error, 1)
	go func() {
		ended <- c.Consume(ctx, "jobs", concurrency, func(ctx context.Context, d *client.Delivery) error {
			j := job{ctx, d, make(chan error)}
			jobs <- j
			return <-j.result
		})
	}()
	return jobs, ended
}

func TestConsumeHoldsNoMoreThanItRunsAndFinishesItsJobs(t *testing.T) {
	ctx, a, c := start(t)
	put(t, c, 10)
	type key struct{}
	consuming, stop := context.WithCancel(context.WithValue(ctx, key{}, "value"))
	defer stop()
	jobs, ended := consume(consuming, c, 3)
	first, second, third := <-jobs, <-jobs, <-jobs
	first.result <- nil
	fourth := <-jobs
	nativetest.Until(t, "three are leased and six are ready", func() bool { return a.Stats("jobs").Leased == 3 && a.Stats("jobs").Ready == 6 })

	stop()
	if second.ctx.Err() != nil || second.ctx.Value(key{}) != "value" {
		t.Error("a running handler's context must go on, with its values")
	}
	second.result <- nil
	third.result <- nil
	fourth.result <- errors.New("failed")
	is(t, <-ended, context.Canceled)
	nativetest.Until(t, "three are acked, one nacked, and no more taken", func() bool {
		totals := a.Stats("jobs").Totals
		return totals.Acks == 3 && totals.Nacks == 1 && totals.Takes == 4
	})
}

func TestAHandlersNackCountsThoughItsContextHasEnded(t *testing.T) {
	ctx, a, c := start(t)
	put(t, c, 1)
	consuming, stop := context.WithCancel(ctx)
	is(t, c.Consume(consuming, "jobs", 1, func(_ context.Context, d *client.Delivery) error {
		stop()
		_ = d.Nack(consuming, time.Hour)
		return nil
	}), context.Canceled)
	stop()
	if stats := a.Stats("jobs"); stats.Delayed != 1 || time.Until(stats.NextDue) < time.Hour/2 {
		t.Errorf("got %+v", stats)
	}
}

func TestStoppingABusyConsumeCountsNoUnseenDelivery(t *testing.T) {
	ctx, a, c := start(t)
	put(t, c, 2000)
	for range 20 {
		consuming, stop := context.WithCancel(ctx)
		is(t, c.Consume(consuming, "jobs", 16, func(_ context.Context, d *client.Delivery) error {
			if d.Deliveries != 1 {
				t.Errorf("the first handler of %s saw delivery %d", d.Body, d.Deliveries)
			}
			stop()
			return nil
		}), context.Canceled)
		stop()
	}
	nativetest.Until(t, "nothing is leased", func() bool { return a.Stats("jobs").Leased == 0 })
}

func TestConsumeKeepsItsLimitOverAReconnect(t *testing.T) {
	ctx, a, c := start(t)
	put(t, c, 2)
	jobs, ended := consume(ctx, c, 2)
	stuck, other := <-jobs, <-jobs
	a.Cut()
	<-stuck.ctx.Done()
	other.result <- nil // too late to ack

	// One place is still taken, so the two messages come one after the other.
	for left := 2; left > 0; left-- {
		j := <-jobs
		nativetest.Until(t, "one is leased", func() bool { return a.Stats("jobs").Leased == 1 && a.Stats("jobs").Messages() == left })
		if j.delivery.Deliveries != 2 {
			t.Errorf("got delivery %d", j.delivery.Deliveries)
		}
		j.result <- nil
	}
	ok(t, c.Abandon(ctx, "jobs"))
	stuck.result <- nil
	is(t, <-ended, client.ErrNoMailbox)
}

// startAtTheLimit is start for an agent that lets nobody else wait.
func startAtTheLimit(t *testing.T) (context.Context, *nativetest.Agent, *client.Client) {
	limits := mailbox.DefaultLimits()
	limits.Waiters = 1
	a := nativetest.Start(t, routing.Config{Limits: limits})
	c := dial(t, a)
	ctx, cancel := context.WithTimeout(t.Context(), nativetest.Patience)
	t.Cleanup(cancel)
	ok(t, errors.Join(c.Declare(ctx, "jobs", client.Settings{}), c.Declare(ctx, "other", client.Settings{})))
	go func() { _, _ = c.Take(ctx, "other", time.Hour) }()
	nativetest.Until(t, "the only waiter's place is taken", func() bool { return a.Stats("other").Waiters == 1 })
	return ctx, a, c
}

func TestRequestsThatMeetALimitLeaveNoMailboxesBehind(t *testing.T) {
	ctx, a, c := startAtTheLimit(t)
	before := len(a.Router.Figures().Mailboxes)
	for range 3 {
		if _, err := c.Request(ctx, "jobs", client.Message{}); err == nil || ctx.Err() != nil {
			t.Fatalf("got %v, want a refusal", err)
		}
	}
	if added := len(a.Router.Figures().Mailboxes) - before; added != 1 {
		t.Fatalf("there are %d mailboxes for replies", added)
	}
}

func TestConsumeOutlastsALimitOfTheAgent(t *testing.T) {
	ctx, _, c := startAtTheLimit(t)
	// The mailbox is empty, so each try is refused, and only the context may end them.
	brief, stop := context.WithTimeout(ctx, 300*time.Millisecond)
	defer stop()
	_, ended := consume(brief, c, 1)
	is(t, <-ended, context.DeadlineExceeded)
}
