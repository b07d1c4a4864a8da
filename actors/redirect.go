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
	if to != nil {
		m.successor.Store(&to)
	}
	m.send(&query{run: func(c *core) {
		if c.redirected = to != nil; to == nil {
			m.successor.Store(nil)
			return
		}
		c.handOver()
		for _, w := range c.waiters {
			c.state.Cancel(c.now.Time, &w.Waiter)
			c.forget(w)
			m.passOn(w)
		}
	}})
}

// passOn gives a put or a waiter to the successor, and reports whether it did.
func (m *Mailbox) passOn(req request) bool {
	to := m.successor.Load()
	if to == nil {
		return false
	}
	switch req := req.(type) {
	case *putRequest:
		(*to).Put(req.Put, req.done)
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
