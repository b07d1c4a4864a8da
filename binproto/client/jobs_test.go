package client_test

import (
	"context"
	"errors"
	"log/slog"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/binproto/client"
	"github.com/lyra-mq/lyra/binproto/internal/nativetest"
)

func take(ctx context.Context, t *testing.T, c *client.Client, name string) *client.Delivery {
	t.Helper()
	d, err := c.Take(ctx, name, nativetest.Patience)
	ok(t, err)
	return d
}

// oneDelivery makes each failure in "jobs" a dead letter in "dead".
func oneDelivery(ctx context.Context, t *testing.T, c *client.Client) {
	t.Helper()
	ok(t, c.Declare(ctx, "dead", client.Settings{}))
	ok(t, c.Declare(ctx, "jobs", client.Settings{MaxDeliveries: 1, DeadLetter: "dead"}))
}

func TestAGroupIsDeliveredInOrderAndOneAtATime(t *testing.T) {
	ctx, _, c := start(t)
	for _, body := range []string{"a1", "a2", "b1"} {
		_, err := c.Put(ctx, "jobs", client.Message{Body: []byte(body), Group: body[:1]})
		ok(t, err)
	}
	first, other := take(ctx, t, c, "jobs"), take(ctx, t, c, "jobs")
	_, err := c.Take(ctx, "jobs", 0)
	is(t, err, client.ErrEmpty)
	ok(t, first.Ack(ctx))
	if next := take(ctx, t, c, "jobs"); first.Group != "a" || string(other.Body) != "b1" || string(next.Body) != "a2" {
		t.Errorf("got %+v, %+v and %+v", first, other, next)
	}
}

func TestAnIdempotentPutIsStoredOnce(t *testing.T) {
	ctx, a, c := start(t)
	ok(t, c.Declare(ctx, "jobs", client.Settings{IdempotencyWindow: time.Hour}))
	if window := a.Stats("jobs").Settings.IdempotencyWindow; window == nil || *window != time.Hour {
		t.Errorf("the window is %v", window)
	}
	first, err := c.PutIdempotent(ctx, "jobs", "key", text("1"), text("2"))
	ok(t, err)
	ok(t, take(ctx, t, c, "jobs").Ack(ctx))
	again, err := dial(t, a).PutIdempotent(ctx, "jobs", "key", text("1"), text("2"))
	if ok(t, err); len(first) != 2 || !slices.Equal(again, first) || a.Stats("jobs").Messages() != 1 {
		t.Errorf("got %q, then %q, and %+v", first, again, a.Stats("jobs").Counts)
	}
	_, err = c.PutIdempotent(ctx, "jobs", "", text("3"))
	is(t, err, client.ErrInvalid)
}

func TestAckBatchSaysWhichFailed(t *testing.T) {
	ctx, a, c := start(t)
	put(t, c, 3)
	beforeTheCut := take(ctx, t, c, "jobs")
	a.Cut()
	nativetest.Until(t, "it is back", func() bool { return a.Stats("jobs").Leased == 0 })
	first, second, third := take(ctx, t, c, "jobs"), take(ctx, t, c, "jobs"), take(ctx, t, c, "jobs")
	if first.ID != beforeTheCut.ID || first.Receipt == beforeTheCut.Receipt {
		t.Errorf("got %+v, then %+v", beforeTheCut, first)
	}
	ok(t, c.AckBatch(ctx, []*client.Delivery{third}))
	err := c.AckBatch(ctx, []*client.Delivery{beforeTheCut, first, third, second, {}})
	batch, isBatch := errors.AsType[*client.BatchError](err)
	if !isBatch {
		t.Fatalf("got %v", err)
	}
	for i, want := range []error{client.ErrLeaseLost, nil, client.ErrLeaseLost, nil, client.ErrInvalid} {
		is(t, batch.Errors[i], want)
	}
	if is(t, err, client.ErrLeaseLost); a.Stats("jobs").Messages() != 0 {
		t.Errorf("got %+v", a.Stats("jobs").Counts)
	}
}

func TestDeadLettersCanBeReadRemovedAndRedriven(t *testing.T) {
	ctx, a, c := start(t)
	oneDelivery(ctx, t, c)
	put(t, c, 4)
	reason := "x\xff" + strings.Repeat("é", 1000)
	for dead := 1; dead <= 4; dead++ {
		d := take(ctx, t, c, "jobs")
		if ok(t, d.NackWithReason(ctx, 0, reason+"é")); !d.LastDelivery {
			t.Error("the only delivery is not the last")
		}
		nativetest.Until(t, "it is dead", func() bool { return a.Stats("dead").Ready == dead })
	}
	dead, err := c.Peek(ctx, "dead", "", 3)
	if ok(t, err); len(dead) != 3 || dead[0].State != "ready" || dead[0].Headers["lyra-error"] != "x\uFFFD"+strings.Repeat("é", 510) {
		t.Fatalf("got %+v", dead)
	}
	ok(t, c.Remove(ctx, dead[0].ID))
	is(t, c.Remove(ctx, dead[0].ID), client.ErrNoMessage)
	is(t, c.Remove(ctx, "nonsense"), client.ErrInvalid)

	for _, step := range []struct {
		options     client.RedriveOptions
		moved, left int
	}{
		{client.RedriveOptions{IDs: []string{}}, 0, 0},
		{client.RedriveOptions{IDs: []string{dead[0].ID, dead[2].ID}}, 1, 1},
		{client.RedriveOptions{Max: 1}, 1, 0},
		{client.RedriveOptions{}, 1, 0},
	} {
		got, err := c.Redrive(ctx, "dead", step.options)
		if ok(t, err); got.Moved != step.moved || got.Left != step.left || (got.Reason != "") != (got.Left > 0) {
			t.Errorf("%+v: got %+v", step.options, got)
		}
	}
	if d := take(ctx, t, c, "jobs"); string(d.Body) != "2" {
		t.Errorf("got %+v", d)
	}
}

func TestPeekPagesAndShowsWhenAMessageIsDue(t *testing.T) {
	ctx, _, c := start(t)
	ids, err := c.PutBatch(ctx, "jobs", []client.Message{text("leased"), {Delay: time.Hour}})
	ok(t, err)
	leased := take(ctx, t, c, "jobs")
	page, err := c.Peek(ctx, "jobs", ids[0], 10)
	if ok(t, err); len(page) != 1 || page[0].State != "delayed" || time.Until(page[0].Due).Round(time.Hour) != time.Hour {
		t.Errorf("got %+v", page)
	}
	ok(t, errors.Join(c.Remove(ctx, ids[0]), c.Remove(ctx, ids[1])))
	is(t, leased.Ack(ctx), client.ErrLeaseLost)
	if page, err = c.Peek(ctx, "jobs", "", 10); err != nil || len(page) != 0 {
		t.Errorf("got %+v, %v", page, err)
	}
}

// lines is a log's output.
type lines chan string

func (l lines) Write(p []byte) (int, error) {
	l <- string(p)
	return len(p), nil
}

func TestAHandlersFailureIsANackOfItsMessageAlone(t *testing.T) {
	ctx, a, other := start(t)
	oneDelivery(ctx, t, other)
	log := make(lines, 100)
	c, err := client.Dial(ctx, a.Address, client.Options{Logger: slog.New(slog.NewTextHandler(log, nil))})
	ok(t, err)
	defer func() { _ = c.Close() }()
	consuming, stop := context.WithCancel(ctx)
	ended := make(chan error)
	go func() {
		ended <- c.Consume(consuming, "jobs", 1, func(_ context.Context, d *client.Delivery) error {
			switch string(d.Body) {
			case "error":
				return errors.New("no such customer")
			case "panic":
				panic("out of range")
			case "exit":
				runtime.Goexit()
			}
			return nil
		})
	}()
	for body, want := range map[string]string{"error": "no such customer", "panic": "out of range", "exit": "goroutine exited"} {
		_, err := other.PutBatch(ctx, "jobs", []client.Message{text(body), text("good")})
		ok(t, err)
		if d, line := take(ctx, t, other, "dead"), <-log; !strings.Contains(d.Headers["lyra-error"], want) || !strings.Contains(line, want) {
			t.Errorf("%s: got %q, and the log has %q", body, d.Headers, line)
		}
	}
	nativetest.Until(t, "the good ones are acked", func() bool { return a.Stats("jobs").Messages() == 0 })
	stop()
	if is(t, <-ended, context.Canceled); a.Stats("dead").Messages() != 3 {
		t.Errorf("got %+v", a.Stats("dead").Counts)
	}
}

func TestAHandlerThatOverrunsIsNackedWhileItStillRuns(t *testing.T) {
	ctx, _, c := start(t)
	oneDelivery(ctx, t, c)
	put(t, c, 1)
	consuming, stop := context.WithCancel(ctx)
	defer stop()
	options := client.ConsumeOptions{Timeout: 10 * time.Millisecond}
	is(t, c.ConsumeWith(consuming, "jobs", options, func(handling context.Context, _ *client.Delivery) error {
		defer stop()
		d, err := c.Take(ctx, "dead", nativetest.Patience)
		if err != nil || d.Headers["lyra-error"] != "the handler timed out after 10ms" || !errors.Is(handling.Err(), context.DeadlineExceeded) {
			t.Errorf("got %+v, %v; the context has %v", d, err, handling.Err())
		}
		return nil
	}), context.Canceled)
}
