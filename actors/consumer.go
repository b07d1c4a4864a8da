package actors

import (
	"io"
	"sync"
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
	// Held is the leases that the consumer had in an earlier session with a replicated
	// mailbox's leader. It keeps those that nobody else has taken since, with their tokens.
	Held []mailbox.Delivery
}

// Consumer is a running Consume.
type Consumer struct {
	fetch func(*mailbox.Delivery) (func(io.Writer) error, error)
	close func(done func(error))
	local *localConsumer // nil unless the mailbox's actor is on this agent
}

// NewConsumer returns a Consumer with these for its Fetch and Close, for a mailbox
// whose actor may be on another agent. Its parcels come from Registry.NewParcel.
func NewConsumer(fetch func(*mailbox.Delivery) (func(io.Writer) error, error), end func(done func(error))) *Consumer {
	return &Consumer{fetch: fetch, close: end}
}

// Fetch gives a delivery its Message. If the body is large, that has only the
// start of it, and rest writes what follows, a piece at a time and as often as
// it is called; else rest is nil. Both fail with ErrNoMessage once the message
// has been removed.
func (k *Consumer) Fetch(d *mailbox.Delivery) (rest func(io.Writer) error, err error) {
	return k.fetch(d)
}

// Close ends the consumer, and its leases as by Mailbox.Release. done may be nil.
func (k *Consumer) Close(done func(error)) { k.close(done) }

// Withdraw is Close, but counts no delivery. Like Refill, it is only for what Mailbox.Consume has returned.
func (k *Consumer) Withdraw(done func(error)) { k.local.close(true, done) }

// Refill says that messages have been passed on whose parcels were forwarded.
func (k *Consumer) Refill(bytes int) { k.local.refill(bytes) }

// localConsumer is a consumer of a mailbox whose actor is on this agent.
type localConsumer struct {
	mailbox *Mailbox
	consume Consume
	waiter  waiter
	sent    atomic.Int64

	mu     sync.Mutex
	closed bool
	next   *Consumer // on the mailbox's successor, once it is redirected
}

// Consume starts a consumer.
func (m *Mailbox) Consume(consume Consume) *Consumer {
	k := &localConsumer{mailbox: m, consume: consume, waiter: waiter{
		Waiter: mailbox.Waiter{Max: max(consume.Prefetch, 1), Holder: m.registry.NewHolder(), Standing: true},
		who:    consume.Who, waits: true, unsent: consume.Unsent,
		ended: func(_ deliveryBatch, err error) { consume.Ended(err) },
	}}
	k.waiter.consumer = k
	k.waiter.deliver = func(p deliveryBatch) {
		consume.Deliver(Parcel{Deliveries: p.deliveries, bounds: m.registry.shared, consumer: k, bytes: p.bytes, buffered: p.buffered})
	}
	if len(consume.Held) > 0 {
		m.send(resumeRequest{&k.waiter, consume.Held})
	} else {
		m.send(&k.waiter)
	}
	return &Consumer{fetch: k.fetch, close: func(done func(error)) { k.close(false, done) }, local: k}
}

// refill lets deliveries go on. They stop while mailbox.ConsumerBytes are outstanding.
func (k *localConsumer) refill(bytes int) {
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

func (k *localConsumer) close(uncounted bool, done func(error)) {
	k.mu.Lock()
	k.closed = true
	next := k.next
	k.mu.Unlock()
	if next != nil {
		next.Close(done) // which calls successorClosed
		return
	}
	k.mailbox.send(&releaseRequest{holder: k.waiter.Holder, uncounted: uncounted, consumer: &k.waiter, reply: reply{done}})
}
