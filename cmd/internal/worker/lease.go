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

// process runs the handler and settles the message, even if ctx has ended. A
// handler's error comes back with what became of the message.
func (w *Worker) process(ctx context.Context, d *mailbox.Delivery) (handleErr, settleErr error) {
	extending, stop := context.WithCancel(context.WithoutCancel(ctx))
	deadline := make(chan time.Time)
	go func() { deadline <- w.extendLease(extending, d) }()
	handleErr = w.Handle(d)
	stop()

	lease := agentapi.LeaseOf(d)
	if handleErr == nil {
		err := retryUntil(ctx, <-deadline, func(ctx context.Context) error { return w.Client.Ack(ctx, lease) })
		// A message that is gone needs no ack: it was removed, or an ack whose answer was lost did arrive.
		if err != nil && !errors.Is(err, mailbox.ErrNoMessage) {
			return nil, fmt.Errorf("could not ack message %s, so it may be delivered again: %w", d.ID, err)
		}
		return nil, nil
	}

	var delay time.Duration
	if retry, ok := errors.AsType[*Retry](handleErr); ok {
		delay = retry.After
	}
	err := retryUntil(ctx, <-deadline, func(ctx context.Context) error { return w.Client.Nack(ctx, lease, delay, handleErr.Error()) })
	switch {
	case errors.Is(err, mailbox.ErrNoMessage):
		return fmt.Errorf("%w; the message is gone", handleErr), nil
	case err != nil:
		return handleErr, fmt.Errorf("could not nack message %s, so its lease has to run out: %w", d.ID, err)
	}
	return fmt.Errorf("%w; %s", handleErr, w.describeNack(context.WithoutCancel(ctx), d, delay)), nil
}

// describeNack says what a nack did with a message. It reads the mailbox's
// settings afresh, because they may have changed since the worker started.
func (w *Worker) describeNack(ctx context.Context, d *mailbox.Delivery, delay time.Duration) string {
	stats, err := w.Client.Stats(ctx, w.Mailbox)
	switch s := stats.Value; {
	case err != nil && d.LastDelivery:
		return "that was its last delivery, so it becomes a dead letter"
	case err == nil && s.MaxDeliveries > 0 && d.Deliveries >= s.MaxDeliveries:
		return fmt.Sprintf("that was its last delivery, so it becomes a dead letter in %s", s.DeadLetter)
	case err != nil || delay == 0:
		return "nacked"
	}
	return fmt.Sprintf("nacked with a delay of %v", delay)
}

// extendLease extends a lease until ctx ends, and returns when the lease will run out.
func (w *Worker) extendLease(ctx context.Context, d *mailbox.Delivery) time.Time {
	deadline := time.Now().Add(w.Lease)
	for pause := w.Lease / 3; sleep(ctx, pause); {
		switch err := w.Client.Extend(ctx, agentapi.LeaseOf(d), w.Lease); {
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

// retryUntil repeats a request while the agent is unreachable: until the deadline, or for
// stopGrace once ctx has ended.
func retryUntil(ctx context.Context, deadline time.Time, request func(context.Context) error) error {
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
