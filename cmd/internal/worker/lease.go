package worker

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/mailbox"
)

// stopGrace is how long a worker that is stopping waits for an absent agent.
const stopGrace = 5 * time.Second

// process runs the handler and settles the message, even if ctx has ended.
func (w *Worker) process(ctx context.Context, d *mailbox.Delivery) (handleErr, settleErr error) {
	extending, stop := context.WithCancel(context.WithoutCancel(ctx))
	deadline := make(chan time.Time)
	go func() { deadline <- w.keep(extending, d) }()
	handleErr = w.Handle(d)
	stop()

	verb, settle := "ack", func(ctx context.Context) error { return w.Client.Ack(ctx, d) }
	if handleErr != nil {
		var delay time.Duration
		if retry, ok := errors.AsType[*Retry](handleErr); ok {
			delay = retry.After
		}
		verb, settle = "nack", func(ctx context.Context) error { return w.Client.Nack(ctx, d, delay) }
	}
	// A message that is gone needs no settling: it was purged, or an ack whose answer was lost did arrive.
	if err := insist(ctx, <-deadline, settle); err != nil && !errors.Is(err, mailbox.ErrNoMessage) {
		settleErr = fmt.Errorf("could not %s message %s, so it may be delivered again: %w", verb, d.ID, err)
	}
	return handleErr, settleErr
}

// keep extends a lease until ctx ends, and returns when the lease will run out.
func (w *Worker) keep(ctx context.Context, d *mailbox.Delivery) time.Time {
	deadline := time.Now().Add(w.Lease)
	for pause := w.Lease / 3; sleep(ctx, pause); {
		switch err := w.Client.Extend(ctx, d, w.Lease); {
		case err == nil:
			deadline, pause = time.Now().Add(w.Lease), w.Lease/3
		case ctx.Err() != nil || agentapi.Temporary(err):
			pause = retryPause
		default:
			w.Warn(fmt.Sprintf("lost the lease on message %s, which is still being handled: %v", d.ID, err))
			return deadline
		}
	}
	return deadline
}

// insist repeats a request while the agent is away: until the deadline, or for
// stopGrace once ctx has ended.
func insist(ctx context.Context, deadline time.Time, request func(context.Context) error) error {
	for {
		err := request(context.WithoutCancel(ctx))
		if limit := time.Now().Add(stopGrace); ctx.Err() != nil && limit.Before(deadline) {
			deadline = limit
		}
		if !agentapi.Temporary(err) || time.Now().After(deadline) {
			return err
		}
		time.Sleep(retryPause)
	}
}
