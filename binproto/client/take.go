package client

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/lyra-mq/lyra/binproto/internal/wire"
	"github.com/lyra-mq/lyra/mailbox"
)

// Delivery is a message that is leased to the caller until Ack or Nack, or until
// the connection ends.
type Delivery struct {
	Message
	// ID is the same each time that the message is delivered.
	ID string
	// Deliveries is 1 the first time.
	Deliveries int
	// Topic is what the message was published to, if it was.
	Topic string

	conn   *connection
	id     mailbox.ID
	number int
	// nacked is the delay of a call of Nack, whether or not that reached the agent.
	nacked atomic.Pointer[time.Duration]
}

func (c *connection) delivery(d mailbox.Delivery) *Delivery {
	return &Delivery{
		Message: fromModel(d.Message), ID: d.ID.String(), Deliveries: d.Deliveries, Topic: d.Topic,
		conn: c, id: d.ID, number: d.Deliveries,
	}
}

// Take leases the first message of a mailbox on the Client's own agent. If none
// comes within wait, which may be zero, the error is [ErrEmpty].
func (c *Client) Take(ctx context.Context, name string, wait time.Duration) (*Delivery, error) {
	deadline := time.Now().Add(finite(wait))
	for attempt := 1; ; attempt++ {
		conn, err := c.connection(ctx)
		if err != nil {
			return nil, err
		}
		r, err := conn.call(ctx, wire.Take, &wire.Fields{Has: wire.Name | wire.Wait, Name: name, Wait: finite(time.Until(deadline))})
		switch {
		case len(r.messages) > 0:
			return conn.delivery(r.messages[0]), nil
		case c.ctx.Err() != nil:
			return nil, ErrClosed
		case err == nil:
			return nil, ErrEmpty
		case !isTransient(err):
			return nil, err
		case !sleep(ctx, backoff(firstRedial, lastRedial, attempt)):
			return nil, ctx.Err()
		}
	}
}

// Ack removes the message for good, and returns once that is on the disk.
func (d *Delivery) Ack(ctx context.Context) error {
	return d.settle(ctx, wire.Ack, leaseOf(d.id, d.number))
}

// Nack puts the message back in its old place, to be delivered again after delay.
func (d *Delivery) Nack(ctx context.Context, delay time.Duration) error {
	d.nacked.Store(&delay)
	return d.settle(ctx, wire.Nack, d.nack(delay))
}

func (d *Delivery) nack(delay time.Duration) *wire.Fields {
	f := leaseOf(d.id, d.number)
	f.Has, f.Delay = f.Has|wire.Delay, finite(delay)
	return f
}

func (d *Delivery) settle(ctx context.Context, t wire.Type, f *wire.Fields) error {
	if d.conn == nil {
		return fmt.Errorf("%w: the Delivery did not come from an agent", ErrInvalid)
	}
	_, err := d.conn.call(ctx, t, f)
	if errors.Is(err, errNotSent) {
		return fmt.Errorf("%w: %w", ErrLeaseLost, context.Cause(d.conn.ctx))
	}
	return err
}
