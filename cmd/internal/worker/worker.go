// Package worker takes messages over HTTP, keeps their leases alive while a
// handler runs, and settles them. It outlasts a restart of the agent.
package worker

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/mailbox"
)

const (
	// MinLease is the shortest lease. It leaves time to extend a lease before it runs out.
	MinLease = time.Second
	// pollWait is how long one take waits. It is short enough that a take from an
	// agent that has gone silent fails within a minute.
	pollWait   = 15 * time.Second
	retryPause = 250 * time.Millisecond
)

// Retry is a handler's error for a message that should come again later.
type Retry struct {
	After time.Duration
	Cause error
}

func (r *Retry) Error() string { return r.Cause.Error() }

// Worker serves one mailbox.
type Worker struct {
	Client  *agentapi.Client
	Mailbox string
	// Lease is what each take and extension asks for. Zero means the mailbox's.
	Lease time.Duration
	// Handle returns nil to ack, or a *Retry to nack. Any other error gives the
	// message back at once, and stops the worker. An error's text is the nack's reason.
	Handle func(*mailbox.Delivery) error
	// Warn is told of trouble that the worker outlasts, from any goroutine.
	Warn func(string)
}

// prepare checks the mailbox and chooses the lease. Its request is not retried,
// because a wrong URL or name should fail at once.
func (w *Worker) prepare(ctx context.Context) error {
	stats, err := w.Client.Stats(ctx, w.Mailbox)
	if err == nil && w.Lease == 0 {
		w.Lease, err = time.ParseDuration(stats.Value.Lease)
	}
	w.Lease = max(w.Lease, MinLease)
	return err
}

// One handles a single message, and reports whether one came within the wait.
// The end of ctx ends only the wait.
func (w *Worker) One(ctx context.Context, wait time.Duration) (bool, error) {
	if err := w.prepare(ctx); err != nil {
		return false, err
	}
	d, err := w.Client.Take(ctx, w.Mailbox, wait, w.Lease)
	if d == nil {
		return false, err
	}
	handleErr, settleErr := w.process(ctx, d)
	if handleErr != nil {
		return true, aboutMessage(d, handleErr)
	}
	return true, settleErr
}

// Run handles up to concurrency messages at a time until ctx ends or something
// fails for good, and then waits for the handlers that are running. It takes a
// message only when a handler is free for it.
func (w *Worker) Run(ctx context.Context, concurrency int) error {
	if err := w.prepare(ctx); err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var (
		running sync.WaitGroup
		once    sync.Once
		failure error
	)
	// fail stops the worker, and reports whether err is the one that Run will return.
	fail := func(err error) (first bool) {
		once.Do(func() { failure, first = err, true })
		stop()
		return first
	}
	slots := make(chan struct{}, concurrency)
	for {
		slots <- struct{}{}
		d, err := w.next(ctx)
		if err != nil {
			fail(err)
		}
		if d == nil {
			running.Wait()
			return failure
		}
		running.Go(func() {
			defer func() { <-slots }()
			handleErr, settleErr := w.process(ctx, d)
			if handleErr != nil {
				_, retry := errors.AsType[*Retry](handleErr)
				if err := aboutMessage(d, handleErr); retry || !fail(err) {
					w.Warn(err.Error())
				}
			}
			if settleErr != nil {
				w.Warn(settleErr.Error())
			}
		})
	}
}

func aboutMessage(d *mailbox.Delivery, err error) error {
	return fmt.Errorf("message %s, delivery %d: %w", d.ID, d.Deliveries, err)
}

// next waits for a message. It returns neither one nor an error once ctx has ended.
func (w *Worker) next(ctx context.Context) (*mailbox.Delivery, error) {
	for unreachable := false; ctx.Err() == nil; {
		wait := pollWait
		if unreachable {
			wait = 0 // to learn at once that the agent is back
		}
		d, err := w.Client.Take(ctx, w.Mailbox, wait, w.Lease)
		switch {
		case err == nil:
			if unreachable {
				w.Warn("the agent is back")
			}
			if unreachable = false; d != nil {
				return d, nil
			}
		case ctx.Err() != nil:
		case !agentapi.Temporary(err):
			return nil, err
		default:
			if !unreachable {
				w.Warn(err.Error() + "; trying again until it is back")
			}
			unreachable = true
			sleep(ctx, retryPause)
		}
	}
	return nil, nil
}

// sleep reports whether the time passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
