package actors

import (
	"sync/atomic"

	"github.com/lyra-mq/lyra/mailbox"
)

// Consume describes a consumer: a take that never ends, and whose leases last
// until it is closed. Consumers of one mailbox take turns.
type Consume struct {
	// Prefetch is the most messages that it holds unsettled.
	Prefetch int
	// Who is shown among the mailbox's waiters.
	Who string
	// Deliver hands over messages. It runs on the actor, and must not block.
	Deliver func(Parcel)
	// Ended is called once, after the last Deliver: with nil after Close, or
	// because the consumer was refused or its mailbox has gone or restarted.
	Ended func(error)
	// Unsent, unless nil, is called as Close takes effect, after the last Deliver.
	// What it returns goes back uncounted, and needs no Done. It must not block.
	Unsent func() []Parcel
}

// Consumer is a running Consume.
type Consumer struct {
	mailbox *Mailbox
	waiter  waiter
	sent    atomic.Int64
}

// Consume starts a consumer.
func (m *Mailbox) Consume(consume Consume) *Consumer {
	k := &Consumer{mailbox: m, waiter: waiter{
		Waiter: mailbox.Waiter{Max: max(consume.Prefetch, 1), Holder: m.registry.NewHolder(), Standing: true},
		who:    consume.Who, waits: true, unsent: consume.Unsent,
		ended: func(_ deliveryBatch, err error) { consume.Ended(err) },
	}}
	k.waiter.deliver = func(p deliveryBatch) { consume.Deliver(Parcel{p.deliveries, k, p.bytes, p.buffered}) }
	m.send(&k.waiter)
	return k
}

// refill lets deliveries go on. They stop while mailbox.ConsumerBytes are outstanding.
func (k *Consumer) refill(bytes int) {
	if k.sent.Add(int64(bytes)) >= mailbox.ConsumerBytes/2 {
		k.mailbox.send(refillRequest{waiter: &k.waiter, bytes: int(k.sent.Swap(0))})
	}
}

type refillRequest struct {
	unanswered
	waiter *waiter
	bytes  int
}

func (r refillRequest) serve(c *core) {
	if c.waiters[&r.waiter.Waiter] != nil {
		c.state.Refill(&r.waiter.Waiter, r.bytes)
	}
}

// Close ends the consumer, and its leases as by Mailbox.Release. done may be nil.
func (k *Consumer) Close(done func(error)) {
	k.mailbox.send(&releaseRequest{holder: k.waiter.Holder, consumer: &k.waiter, reply: reply{done}})
}
