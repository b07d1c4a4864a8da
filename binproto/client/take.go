package client

import (
	"context"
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
	// Receipt names this one delivery, wherever another protocol takes an ID. It
	// is empty if the agent is too old for receipts.
	Receipt string
	// LastDelivery says that a nack makes the message a dead letter.
	LastDelivery bool

	conn  *connection
	lease lease
	// nacked is the latest call of Nack, whether or not that reached the agent.
	nacked atomic.Pointer[nack]
}

func (c *connection) delivery(d mailbox.Delivery) *Delivery {
	return &Delivery{
		Message: fromModel(d.Message), ID: d.ID.String(), Deliveries: d.Deliveries, Topic: d.Topic,
		Receipt: d.Receipt(), LastDelivery: d.LastDelivery, conn: c, lease: leaseOf(d),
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
