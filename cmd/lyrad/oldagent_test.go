package main_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/binproto/client"
	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

func TestTheGoClientWorksWithTheLastReleasesAgent(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	a := agenttest.New(t)
	a.Release = true
	a.Start()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	succeeds := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	c, err := client.Dial(ctx, agenttest.Address(a.NativePort), client.Options{})
	succeeds(err)
	defer func() { _ = c.Close() }()
	succeeds(c.Declare(ctx, "dead", client.Settings{}))
	succeeds(c.Declare(ctx, "jobs", client.Settings{MaxDeliveries: 1, DeadLetter: "dead"}))
	ids, err := c.PutBatch(ctx, "jobs", make([]client.Message, 3))
	succeeds(err)
	first, err := c.Take(ctx, "jobs", 0)
	succeeds(err)
	second, err := c.Take(ctx, "jobs", 0)
	succeeds(err)

	_, grouped := c.Put(ctx, "jobs", client.Message{Group: "g"})
	_, keyed := c.PutIdempotent(ctx, "jobs", "key", client.Message{})
	_, peeked := c.Peek(ctx, "jobs", "", 1)
	_, redriven := c.Redrive(ctx, "dead", client.RedriveOptions{})
	for cause, err := range map[string]error{
		"groups": grouped, "idempotency keys": keyed, "Peek": peeked, "Redrive": redriven, "Remove": c.Remove(ctx, ids[2]),
		"reasons":            first.NackWithReason(ctx, 0, "why"),
		"idempotency_window": c.Declare(ctx, "jobs", client.Settings{IdempotencyWindow: time.Hour}),
		"replicated":         c.Declare(ctx, "jobs", client.Settings{Replicated: true}),
	} {
		if !errors.Is(err, client.ErrInvalid) || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want a refusal that names %s", err, cause)
		}
	}
	succeeds(c.AckBatch(ctx, []*client.Delivery{first, second}))

	// A handler's error is still a nack, though its reason cannot be passed on.
	consuming, stop := context.WithCancel(ctx)
	defer stop()
	_ = c.Consume(consuming, "jobs", 1, func(context.Context, *client.Delivery) error {
		stop()
		return errors.New("failed")
	})
	if d, err := c.Take(ctx, "dead", time.Minute); err != nil || d.Headers["lyra-origin-id"] != ids[2] {
		t.Errorf("got %+v, %v", d, err)
	}
}
