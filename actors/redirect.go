package actors

import (
	"context"
	"maps"

	"github.com/lyra-mq/lyra/mailbox"
)

// Successor is the replicated mailbox that takes a local one's place.
type Successor interface {
	Put(put Put, done func([]mailbox.ID, error))
	Consume(consume Consume) (*Consumer, error)
}

// ErrRedirected ends a take from a mailbox that has a Successor. The caller looks the name up again.
var ErrRedirected error = mailbox.ErrNoMailbox.With("it has just become a replicated mailbox")

// Redirect stops all deliveries, so that the messages can be moved to a successor.
// Consumers go on there, and keep their leases here. Puts are stored here until the
// mailbox is abandoned, and go to the successor afterwards. With nil, deliveries resume.
func (m *Mailbox) Redirect(to Successor) {
	m.send(&query{run: func(c *core) {
		if c.redirected = to != nil; to == nil {
			m.successor.Store(nil)
			return
		}
		m.successor.Store(&to)
		c.handOver()
		for _, w := range c.waiters {
			c.state.Cancel(c.now.Time, &w.Waiter)
			c.forget(w)
			m.passOn(w)
		}
	}})
}

var errMoving = mailbox.ErrUnavailable.With("the message is being moved to a replicated mailbox, where it will have a new ID")

// removesMoving reports whether a settlement would remove an unleased message of a redirected
// mailbox. Its copy may be on its way to the successor, so the removal would not be final.
func (c *core) removesMoving(how mailbox.Settlement) bool {
	if !c.redirected || how.Verb != mailbox.Remove && how.Verb != mailbox.RemoveUnleased {
		return false
	}
	view, ok := c.viewOf(how.ID)
	return ok && view.Phase != mailbox.Leased
}

// Moved drops the messages of a redirected mailbox that a Put has replaced.
func (m *Mailbox) Moved(replaced []mailbox.Delivery) {
	m.send(&query{run: func(c *core) {
		for _, d := range replaced {
			c.loadMessage(d.ID)
			_ = c.state.Settle(c.now.Time, mailbox.Settlement{ID: d.ID, Verb: mailbox.Remove}) // It may have expired.
		}
	}})
}

// carryDeliveries applies Put.Deliveries to the messages that have just been admitted.
func (c *core) carryDeliveries(r *putRequest) {
	for i := range min(len(r.Deliveries), len(r.stored)) {
		c.state.SetDeliveries(r.stored[i], r.Deliveries[i])
	}
}

// KeyedPuts returns the puts with idempotency keys that came after a sequence number, for
// a successor's AdoptKeyedPuts. Each log has its own clock, so their times count from now.
// It waits for their sync: with the key of a put that a crash has lost, the successor would confirm a repeat and store nothing.
func (m *Mailbox) KeyedPuts(ctx context.Context, after uint64) ([]mailbox.KeyedPut, error) {
	return askSynced(ctx, m, func(c *core) []mailbox.KeyedPut {
		puts := c.state.KeyedPutsAfter(after)
		for i, p := range puts {
			first := c.store.ID(m.number, p.First)
			puts[i].At, puts[i].Issuer = p.At-c.now.Time, mailbox.NewID(first.Tag(), first.Number(), 0)
		}
		return puts
	})
}

// AdoptKeyedPuts makes a repeat of another mailbox's put store nothing here, for what is left of its window.
func (m *Mailbox) AdoptKeyedPuts(puts []mailbox.KeyedPut, done func(error)) {
	q := &query{reply: reply{done}}
	q.run = func(c *core) {
		for _, p := range puts {
			p.At += c.now.Time
			c.state.AdoptKeyedPut(c.now.Time, p)
		}
		q.await(c)
	}
	m.send(q)
}

// passOn gives a put or a waiter to the successor, and reports whether it did.
func (m *Mailbox) passOn(req request) bool {
	to := m.successor.Load()
	if to == nil {
		return false
	}
	switch req := req.(type) {
	case *putRequest:
		if req.From != nil { // A crash can still undo the abandon. The sender tries again, and waits for that sync.
			req.fail(mailbox.ErrUnavailable.With("%q has just become a replicated mailbox", m.name))
		} else {
			(*to).Put(req.Put, req.done)
		}
	case *waiter:
		if req.consumer != nil {
			req.consumer.moveTo(*to)
		} else {
			req.fail(ErrRedirected)
		}
	default:
		return false
	}
	return true
}

// moveTo starts the consumer again on a successor. One that is being closed stays, for its Close to end.
func (k *localConsumer) moveTo(to Successor) {
	k.mu.Lock()
	if k.closed {
		k.mu.Unlock()
		return
	}
	next, err := to.Consume(k.consume)
	k.next = next
	k.mu.Unlock()
	if err != nil {
		k.waiter.fail(err)
	}
}

func (k *localConsumer) successor() *Consumer {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.next
}

// AbandonIfEmpty deletes a redirected mailbox if it holds no message, has no request
// waiting, and still has the positions that its successor has adopted.
func (m *Mailbox) AbandonIfEmpty(ctx context.Context, positions map[string]uint64) error {
	_, err := ask(ctx, m, func(c *core) struct{} {
		if c.state.Summary().Messages() == 0 && len(c.unsynced()) == 0 && maps.Equal(c.ledger.Positions, positions) {
			m.registry.abandonIf(m, func() bool { return m.inbox.shutIfEmpty(m.errGone()) })
		}
		return struct{}{}
	})
	return err
}
