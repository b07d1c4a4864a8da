package client

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/binproto/internal/wire"
	"github.com/lyra-mq/lyra/mailbox"
)

// lease names one delivery of a message, so that settling it cannot disturb a
// later one. An agent without receipts gives no token, and goes by the number.
type lease struct {
	id     mailbox.ID
	token  uint64
	number int
}

func leaseOf(d mailbox.Delivery) lease { return lease{d.ID, d.Token, d.Deliveries} }

func (l lease) fields() *wire.Fields {
	if l.token != 0 {
		return &wire.Fields{Has: wire.MessageID, MessageID: l.id, Token: l.token}
	}
	return &wire.Fields{Has: wire.MessageID | wire.Delivery, MessageID: l.id, Delivery: l.number}
}

// nack is the arguments of a nack.
type nack struct {
	delay  time.Duration
	reason string
}

func (n nack) fields(l lease) *wire.Fields {
	f := l.fields()
	if f.Has, f.Delay = f.Has|wire.Delay, finite(n.delay); n.reason != "" {
		// The agent refuses a reason that is too long or not UTF-8, and the nack with it.
		reason := strings.ToValidUTF8(n.reason, "\uFFFD")
		f.Has, f.Reason = f.Has|wire.Reason, strings.ToValidUTF8(reason[:min(len(reason), mailbox.MaxReasonBytes)], "")
	}
	return f
}

// Ack removes the message for good, and returns once that is on the disk.
func (d *Delivery) Ack(ctx context.Context) error { return d.settle(ctx, wire.Ack, d.lease.fields()) }

// Nack puts the message back in its old place, to be delivered again after delay.
func (d *Delivery) Nack(ctx context.Context, delay time.Duration) error {
	return d.NackWithReason(ctx, delay, "")
}

// NackWithReason is Nack that says why. If the message becomes a dead letter, the
// first 1,024 bytes of the reason are its header "lyra-error".
func (d *Delivery) NackWithReason(ctx context.Context, delay time.Duration, reason string) error {
	n := nack{delay, reason}
	d.nacked.Store(&n)
	return d.settle(ctx, wire.Nack, n.fields(d.lease))
}

var errNotDelivered = fmt.Errorf("%w: the Delivery did not come from an agent", ErrInvalid)

func (d *Delivery) settle(ctx context.Context, t wire.Type, f *wire.Fields) error {
	if d.conn == nil {
		return errNotDelivered
	}
	_, err := d.conn.call(ctx, t, f)
	return d.conn.explainSettle(err)
}

// explainSettle says of an ack or nack that never left that its lease has ended.
func (c *connection) explainSettle(err error) error {
	if errors.Is(err, errNotSent) {
		return fmt.Errorf("%w: %w", ErrLeaseLost, context.Cause(c.ctx))
	}
	return err
}

// AckBatch acks deliveries of any mailboxes, with one sync of the disk. Each ack
// succeeds or fails by itself. The error is nil if all did, and otherwise a
// [*BatchError].
func (c *Client) AckBatch(ctx context.Context, deliveries []*Delivery) error {
	outcomes := make([]error, len(deliveries))
	// A lease belongs to its connection, and some may date from before a reconnect.
	byConnection := map[*connection][]int{}
	for i, d := range deliveries {
		if d == nil || d.conn == nil {
			outcomes[i] = errNotDelivered
		} else {
			byConnection[d.conn] = append(byConnection[d.conn], i)
		}
	}
	for conn, positions := range byConnection {
		leases := make([]lease, len(positions))
		for i, at := range positions {
			leases[i] = deliveries[at].lease
		}
		for i, err := range conn.ackBatch(ctx, leases) {
			outcomes[positions[i]] = conn.explainSettle(err)
		}
	}
	if errors.Join(outcomes...) == nil {
		return nil
	}
	return &BatchError{outcomes}
}

// ackBatch returns the outcome of each ack.
func (c *connection) ackBatch(ctx context.Context, leases []lease) []error {
	if !c.has(wire.FeatureAckBatch) {
		return c.ackEach(ctx, leases)
	}
	f := wire.Fields{Has: wire.MessageIDs, IDTexts: make([]string, len(leases))}
	for i, l := range leases {
		f.IDTexts[i] = mailbox.Delivery{ID: l.id, Token: l.token}.Receipt()
	}
	r, err := c.call(ctx, wire.AckBatch, &f)
	outcomes := make([]error, len(leases))
	for i := range outcomes {
		outcomes[i] = err
	}
	copy(outcomes, r.outcomes)
	return outcomes
}

// ackEach is ackBatch for an older agent. It sends all the acks before it waits
// for any, so that they still share syncs.
func (c *connection) ackEach(ctx context.Context, leases []lease) []error {
	outcomes, calls := make([]error, len(leases)), make([]*call, len(leases))
	for i, l := range leases {
		calls[i] = newCall()
		outcomes[i] = c.start(ctx, calls[i], wire.Ack, l.fields())
	}
	for i, k := range calls {
		if outcomes[i] != nil {
			continue
		}
		select {
		case r := <-k.replies:
			outcomes[i] = r.err
		case <-ctx.Done():
			outcomes[i] = fmt.Errorf("%w: %w", ErrUnknownOutcome, ctx.Err())
		}
	}
	return outcomes
}
