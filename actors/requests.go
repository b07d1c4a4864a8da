package actors

import (
	"cmp"
	"context"
	"errors"

	"github.com/lyra-mq/lyra/mailbox"
)

// reply is embedded by requests whose answer is only an error. done may be nil.
type reply struct{ done func(error) }

func (r *reply) await(c *core) {
	if r.done != nil {
		c.await(r)
	}
}

func (*reply) synced(*core) {}

func (r *reply) answer(err error) {
	if done := r.done; done != nil {
		r.done = nil
		done(err)
	}
}

func (r *reply) fail(err error) { r.answer(err) }

// refuse makes the answer an error even if the sync works.
func (r *reply) refuse(refusal error) {
	if done := r.done; done != nil {
		r.done = func(err error) { done(cmp.Or(err, refusal)) }
	}
}

// Settle acks, nacks, extends or removes one of this mailbox's messages. done may be nil.
//
// That the message or the mailbox is gone is as good as an ack to some callers,
// so those errors too come after the sync of whatever removed it.
func (m *Mailbox) Settle(how mailbox.Settlement, done func(error)) {
	m.send(&settleRequest{reply{done}, how, m.registry.store})
}

type settleRequest struct {
	reply
	how   mailbox.Settlement
	store Storage
}

func (r *settleRequest) serve(c *core) {
	c.loadMessage(r.how.ID)
	c.endSuperseded(r.how)
	if c.removesMoving(r.how) {
		r.refuse(errMoving)
	} else if err := c.state.Settle(c.now.Time, r.how); err != nil && !c.acceptLateAck(r.how) {
		r.refuse(err)
	}
	r.await(c)
}

func (r *settleRequest) fail(err error) {
	if r.done == nil || !errors.Is(err, mailbox.ErrNoMailbox) {
		r.answer(err)
		return
	}
	r.refuse(err)
	r.store.Commit(nil, r.answer)
}

// RemoveThrough removes every message up to and including one. done may be nil.
func (m *Mailbox) RemoveThrough(id mailbox.ID, done func(error)) {
	q := &query{reply: reply{done}}
	q.run = func(c *core) {
		c.removeThrough(id.Seq())
		q.await(c)
	}
	m.send(q)
}

// Flush calls done once all earlier requests are synced, and show in Stats.
func (m *Mailbox) Flush(done func(error)) { m.send(&flushRequest{reply{done}}) }

type flushRequest struct{ reply }

func (r *flushRequest) serve(c *core) { r.await(c) }

// query runs a function on the actor. It is for requests off the hot path.
type query struct {
	reply
	run func(c *core)
}

func (q *query) serve(c *core) { q.run(c) }

// ask runs f on the actor and returns its result, once the puts that f saw have
// been answered.
func ask[T any](ctx context.Context, m *Mailbox, f func(c *core) T) (T, error) {
	return Await(ctx, func(done func(T, error)) {
		var result T
		q := &query{reply: reply{func(err error) { done(result, err) }}}
		q.run = func(c *core) {
			result = f(c)
			c.answers = append(c.answers, &commit{pending: []pending{q}})
		}
		m.send(q)
	})
}

// askSynced is ask, but returns only once all that f saw or changed is synced.
func askSynced[T any](ctx context.Context, m *Mailbox, f func(c *core) T) (T, error) {
	return Await(ctx, func(done func(T, error)) {
		var result T
		q := &query{reply: reply{func(err error) { done(result, err) }}}
		q.run = func(c *core) {
			result = f(c)
			q.await(c)
		}
		m.send(q)
	})
}

// Purge removes every message, leased ones too, and returns how many there were.
func (m *Mailbox) Purge(ctx context.Context) (int, error) { return askSynced(ctx, m, (*core).purge) }

func (c *core) purge() int {
	c.dropCache()
	return c.state.Purge(c.now.Time)
}

// Peek returns messages by order of arrival without leasing them, starting
// after an ID of this mailbox's, or after the zero ID. It may return fewer than
// limit when they are large.
func (m *Mailbox) Peek(ctx context.Context, after mailbox.ID, limit int, reserve Room) ([]mailbox.Delivery, error) {
	for {
		p, err := ask(ctx, m, func(c *core) deliveryBatch { return c.batchOf(c.peek(after.Seq(), limit), false) })
		if err != nil {
			return nil, err
		}
		// None must mean that there are no more, not that these have just gone.
		if deliveries, err := m.readMissing(p, reserve); len(deliveries) > 0 || err != nil || p.bytes == 0 {
			return deliveries, err
		}
	}
}

// Claim is like Peek, but leases the ready messages to a holder, in spite of
// waiters, a pause or groups. It is for moving messages: see Put.Replaces.
func (m *Mailbox) Claim(holder mailbox.Holder, after mailbox.ID, limit int) ([]mailbox.Delivery, error) {
	return m.claim(func(c *core) ([]mailbox.View, error) { return c.claim(holder, after.Seq(), limit), nil })
}

// ClaimID is Claim for one of this mailbox's messages. The error is ErrNoMessage
// if it is not there, and ErrInUse if it is leased or delayed.
func (m *Mailbox) ClaimID(holder mailbox.Holder, id mailbox.ID) (mailbox.Delivery, error) {
	if m.registry.Owner(id) != m {
		return mailbox.Delivery{}, mailbox.ErrNoMessage.With("%s is not in %q", id, m.name)
	}
	claimed, err := m.claim(func(c *core) ([]mailbox.View, error) {
		c.loadMessage(id)
		view, err := c.state.ClaimID(c.now.Time, holder, id)
		return []mailbox.View{view}, err
	})
	if len(claimed) == 0 {
		return mailbox.Delivery{}, cmp.Or[error](err, mailbox.ErrNoMessage.With("%s", id))
	}
	return claimed[0], nil
}

// claim has the actor lease messages, and reads them. A redirected mailbox
// refuses: they may be on their way to its successor, and would be moved twice.
func (m *Mailbox) claim(lease func(*core) ([]mailbox.View, error)) ([]mailbox.Delivery, error) {
	var refusal error
	claimed, err := ask(context.Background(), m, func(c *core) []mailbox.Delivery {
		var views []mailbox.View
		if c.successor != nil {
			refusal = errMoving
		} else if views, refusal = lease(c); refusal == nil {
			return c.batchOf(views, true).deliveries
		}
		return nil
	})
	if err = cmp.Or(err, refusal); err != nil {
		return nil, err
	}
	return claimed, nil
}

// viewOf reports whether the mailbox has a message, and how it stands.
func (c *core) viewOf(id mailbox.ID) (mailbox.View, bool) {
	if views := c.peek(id.Seq()-1, 1); len(views) > 0 && views[0].Seq == id.Seq() {
		return views[0], true
	}
	return mailbox.View{}, false
}

func (c *core) batchOf(views []mailbox.View, whole bool) deliveryBatch {
	p := deliveryBatch{deliveries: make([]mailbox.Delivery, 0, len(views))}
	for _, view := range views {
		c.addDelivery(&p, view, whole)
	}
	return p
}

type keepRequest struct{ unanswered }

func (keepRequest) serve(c *core) { c.state.Keep(c.now.Time, c.mailbox.registry.keepForDeclarer()) }

type configureRequest struct {
	unanswered
	settings mailbox.Settings
}

func (r configureRequest) serve(c *core) {
	c.state.Configure(c.now.Time, r.settings)
	if c.mailbox.registry.replicated {
		c.state.Keep(c.now.Time, keepAfterChange)
	}
	c.advanceState()
	if r.settings.Dedup && !c.dedup {
		c.startDedup()
	}
	c.dedup = r.settings.Dedup
}

type abandonRequest struct{ reply }

func (r *abandonRequest) serve(c *core) {
	c.end(c.mailbox.errGone())
	c.state.Purge(c.now.Time)
	c.record()
	c.writes().DeleteLedger(c.mailbox.number, c.ledger)
	if c.state.KeyedPuts() > 0 {
		c.writes().ForgetPuts(c.mailbox.number)
	}
	if c.mailbox.registry.replicated {
		c.writes().DeleteMailboxRows(c.mailbox.number)
	}
	c.advanced, c.senders = nil, senders{}
	c.await(r)
}

type stopRequest struct{ unanswered }

func (stopRequest) serve(c *core) {
	c.handOver()
	c.end(errStopping)
	c.state.SaveLeases()
}
