package actors

import (
	"context"

	"github.com/lyra-mq/lyra/mailbox"
)

// Successor is the replicated mailbox that takes a local one's place.
type Successor interface {
	Put(put Put, done func([]mailbox.ID, error))
	Consume(consume Consume) (*Consumer, error)
	// Gone must take no lock.
	Gone() bool
}

// ErrRedirected ends a take from a mailbox that has a Successor. The caller looks the name up again.
var ErrRedirected error = mailbox.ErrNoMailbox.With("it has just become a replicated mailbox")

// Redirect stops all puts and deliveries, so that the messages, idempotency keys and positions stay as they are
// while they are moved to a successor. Puts go there from now on, unless it is Gone. So do consumers,
// which keep their leases here. With nil, deliveries resume.
func (m *Mailbox) Redirect(to Successor) {
	in := &m.inbox
	in.mu.Lock()
	if in.refusal != nil {
		in.mu.Unlock()
		return
	}
	in.successor = to
	m.enqueueAndUnlock(&query{run: func(c *core) {
		if c.successor = to; to == nil {
			return
		}
		c.handOver()
		for _, w := range c.waiters {
			c.state.Cancel(c.now.Time, &w.Waiter)
			c.forget(w)
			w.passTo(to)
		}
	}})
}

var errMoving = mailbox.ErrUnavailable.With("the message is being moved to a replicated mailbox, where it will have a new ID")

// removesMoving reports whether a settlement would remove an unleased message of a redirected
// mailbox. Its copy may be on its way to the successor, so the removal would not be final.
func (c *core) removesMoving(how mailbox.Settlement) bool {
	if c.successor == nil || how.Verb != mailbox.Remove && how.Verb != mailbox.RemoveUnleased {
		return false
	}
	view, ok := c.viewOf(how.ID)
	return ok && view.Phase != mailbox.Leased
}

// Moved drops messages that a Put has replaced. Unlike Settle, it works in a redirected mailbox.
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

// KeyedPuts returns the puts that are remembered by their idempotency keys, for a
// successor's AdoptKeyedPuts. Each log has its own clock, so their times count from now.
// It waits for their sync: with the key of a put that a crash has lost, the successor would confirm a repeat and store nothing.
func (m *Mailbox) KeyedPuts(ctx context.Context) ([]mailbox.KeyedPut, error) {
	return askSynced(ctx, m, func(c *core) []mailbox.KeyedPut {
		puts := c.state.ListKeyedPuts()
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

// passTo sends a consumer to a successor, and has a take look for it.
func (w *waiter) passTo(to Successor) {
	switch {
	case w.consumer != nil:
		w.consumer.moveTo(to)
	case to.Gone():
		w.fail(errSuccessorGone)
	default:
		w.fail(ErrRedirected)
	}
}

var errSuccessorGone = mailbox.ErrUnavailable.With("a replicated mailbox of this name has just been abandoned; try again")

// moveTo starts the consumer again on a successor. One that is being closed stays, for its Close to end.
func (k *localConsumer) moveTo(to Successor) {
	k.mu.Lock()
	if k.closed {
		k.mu.Unlock()
		return
	}
	consume := k.consume
	consume.Ended, consume.Unsent = k.successorEnded, k.successorClosed
	var err error = errSuccessorGone
	if !to.Gone() {
		k.next, err = to.Consume(consume)
	}
	k.mu.Unlock()
	if err != nil {
		k.mailbox.Withdraw(k.waiter.Holder, nil)
		k.waiter.fail(err)
	}
}

// successorEnded is a moved consumer's Ended. Nobody closes one that has failed, and its leases here have no deadline.
func (k *localConsumer) successorEnded(err error) {
	if err != nil {
		k.mailbox.Withdraw(k.waiter.Holder, nil)
	}
	k.consume.Ended(err)
}

// successorClosed is a moved consumer's Unsent. It ends the leases here, as Close does for one that has not moved.
func (k *localConsumer) successorClosed() (unsent []Parcel) {
	if k.consume.Unsent != nil {
		unsent = k.consume.Unsent()
	}
	for _, p := range unsent {
		for _, d := range p.Deliveries {
			if d.ID.Number() == k.mailbox.number {
				k.mailbox.Settle(returning(d), nil)
			}
		}
	}
	k.mailbox.Release(k.waiter.Holder, nil)
	return unsent
}

func (k *localConsumer) successor() *Consumer {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.next
}

// AbandonIfEmpty deletes a redirected mailbox if it holds no message and has no request waiting. It stays
// if its successor is Gone. That is asked with the registry locked, since the name is then its own again.
func (m *Mailbox) AbandonIfEmpty(ctx context.Context) error {
	_, err := ask(ctx, m, func(c *core) struct{} {
		if c.successor != nil && c.state.Summary().Messages() == 0 && len(c.unsynced()) == 0 {
			m.registry.abandonIf(m, func() bool { return !c.successor.Gone() && m.inbox.shutIfEmpty(m.errGone()) })
		}
		return struct{}{}
	})
	return err
}
