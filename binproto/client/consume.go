package client

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/binproto/internal/wire"
	"github.com/lyra-mq/lyra/mailbox"
)

const maxConcurrency = 1 << 16

// Consume calls handle for each message of a mailbox, on up to concurrency
// goroutines. If handle returns nil, the message is acked. If it returns an error or
// panics, the message is nacked with that as the reason, and comes again after
// about a second, then two, and so on up to five minutes.
// A handler that wants another delay calls Nack itself; its result is then ignored.
//
// Consume carries on through reconnects, and while the agent has no room. It
// returns ctx.Err() when ctx ends, or else an error that trying again would not
// mend, such as [ErrNoMailbox]. Either way it first lets the running handlers
// finish: their context has the values of ctx, but ends only if the lease is lost
// with the connection.
func (c *Client) Consume(ctx context.Context, name string, concurrency int, handle func(context.Context, *Delivery) error) error {
	if concurrency == 0 {
		return errConcurrency
	}
	return c.ConsumeWith(ctx, name, ConsumeOptions{Concurrency: concurrency}, handle)
}

// ConsumeOptions say how handlers are run.
type ConsumeOptions struct {
	// Concurrency is the most handlers that run at once. Zero means one.
	Concurrency int
	// Timeout, unless zero, bounds each handler's time. When it has passed, the
	// handler's context ends and the message is nacked, whatever the handler goes on
	// to return. It counts against Concurrency until it does return.
	Timeout time.Duration
}

var errConcurrency = fmt.Errorf("%w: concurrency must be from 1 to %d", ErrInvalid, maxConcurrency)

// ConsumeWith is [Client.Consume] with further options.
func (c *Client) ConsumeWith(ctx context.Context, name string, options ConsumeOptions, handle func(context.Context, *Delivery) error) error {
	switch {
	case options.Concurrency < 0 || options.Concurrency > maxConcurrency:
		return errConcurrency
	case options.Timeout < 0:
		return fmt.Errorf("%w: the timeout is negative", ErrInvalid)
	}
	k := newConsumer(max(options.Concurrency, 1), handler{mailbox: name, handle: handle, timeout: options.Timeout, log: c.options.Logger})
	defer k.running.Wait()
	for attempt := 1; ; attempt++ {
		conn, err := c.connection(ctx)
		began := time.Now()
		if err == nil {
			err = k.run(ctx, conn)
		}
		if time.Since(began) > lastRedial {
			attempt = 1
		}
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case c.ctx.Err() != nil:
			return ErrClosed
		case err != nil && !isTransient(err) && !errors.Is(err, ErrFull):
			return err
		case errors.Is(err, ErrFull) && attempt == 1:
			c.log.Warn("lyra: cannot consume yet", "mailbox", name, "error", err)
		}
		sleep(ctx, backoff(firstRedial, lastRedial, attempt))
	}
}

// consumer gives the agent one credit for each handler that could start, so no
// message waits here while another worker is idle.
type consumer struct {
	handler handler
	running sync.WaitGroup
	// Each of the handlers' slots is running, in freed, or counted in credit.
	freed  chan struct{}
	credit int
}

func newConsumer(concurrency int, h handler) *consumer {
	return &consumer{handler: h, freed: make(chan struct{}, concurrency), credit: concurrency}
}

// run consumes on one connection, until ctx or the agent ends that.
func (k *consumer) run(ctx context.Context, conn *connection) error {
	flow := &call{replies: make(chan reply, cap(k.freed)+1)}
	if err := conn.start(ctx, flow, wire.Consume, &wire.Fields{Has: wire.Name | wire.Count, Name: k.handler.mailbox, Count: k.credit}); err != nil {
		return err
	}
	leased := leaseContext{conn.ctx, context.WithoutCancel(ctx)}
	for {
		select {
		case <-k.freed:
			count := 1
			for ; len(k.freed) > 0; count++ {
				<-k.freed
			}
			if k.credit += count; ctx.Err() == nil {
				conn.out.Send(wire.Credit, flow.id, &wire.Fields{Has: wire.Count, Count: count})
			}
		case r := <-flow.replies:
			switch {
			case !r.more:
				return r.err
			case ctx.Err() != nil:
				return stop(conn, flow, r.messages)
			case conn.ctx.Err() == nil:
				k.credit -= len(r.messages)
				for _, d := range r.messages {
					k.running.Go(func() { k.handler.run(leased, conn.delivery(d), k.freed) })
				}
			}
		case <-ctx.Done():
			return stop(conn, flow, nil)
		}
	}
}

// stop ends a flow, and gives back what was on its way: only afterwards, or
// the flow would be handed the same messages again.
func stop(conn *connection, flow *call, unseen []mailbox.Delivery) error {
	conn.out.Send(wire.Cancel, flow.id, nil)
	for {
		r := <-flow.replies
		if unseen = append(unseen, r.messages...); !r.more {
			conn.returnUnseen(unseen)
			return r.err
		}
	}
}

// leaseContext ends with a connection, and has the values of another context.
type leaseContext struct {
	context.Context
	values context.Context
}

func (c leaseContext) Value(key any) any {
	if value := c.values.Value(key); value != nil {
		return value
	}
	return c.Context.Value(key)
}
