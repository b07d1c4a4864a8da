package actors

import (
	"context"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

// Forever is a Take.Wait that only a message or the context ends.
const Forever time.Duration = math.MaxInt64

// Take says what to take.
type Take struct {
	// Max is the most messages to take. Zero means one.
	Max int
	// Wait is how long to wait for a first message.
	Wait time.Duration
	// Lease overrides the mailbox's.
	Lease *time.Duration
	// Holder makes the leases last until Release instead.
	Holder mailbox.Holder
	// Who is shown among the mailbox's waiters.
	Who  string
	Room Room
	// WholeGroups lets the take lease several messages of a group, in their order.
	WholeGroups bool
}

// waiter is a take or a consumer, as the actor sees it.
type waiter struct {
	mailbox.Waiter
	who   string
	since time.Time
	waits bool // It stays if no message is ready.

	// A take gets one call of ended, with its messages if it has any.
	// A consumer gets any number of calls of deliver first.
	deliver func(deliveryBatch)
	ended   func(deliveryBatch, error)
	unsent  func() []Parcel
	// consumer is nil for a take.
	consumer *localConsumer

	gathered deliveryBatch
	listed   bool // in core.served
}

// Take leases messages. It returns none if none came within the wait. If ctx
// ends, messages that were already on their way go back uncounted.
func (m *Mailbox) Take(ctx context.Context, take Take) ([]mailbox.Delivery, error) {
	// Waiting costs a timer, and the caller's watch on its socket.
	if now := take; take.Wait > 0 && m.summary().Ready > 0 {
		now.Wait = 0
		if deliveries, err := m.take(ctx, now); len(deliveries) > 0 || err != nil {
			return deliveries, err
		}
	}
	return m.take(ctx, take)
}

func (m *Mailbox) take(ctx context.Context, take Take) ([]mailbox.Delivery, error) {
	results := make(chan taken, 1)
	w := &waiter{
		Waiter: mailbox.Waiter{Max: max(take.Max, 1), Lease: take.Lease, Holder: take.Holder, WholeGroups: take.WholeGroups},
		who:    take.Who, waits: take.Wait > 0,
		ended: func(p deliveryBatch, err error) { results <- taken{p, err} },
	}
	m.send(w)
	r, answered := waitFor(ctx, take.Wait, results)
	if !answered {
		if w.waits {
			m.send(cancelRequest{waiter: w})
		}
		r = <-results // the actor always answers, and may have served it meanwhile
	}
	if r.err != nil {
		return nil, r.err
	}
	var deliveries []mailbox.Delivery
	err := context.Cause(ctx)
	if err == nil {
		deliveries, err = m.readMissing(r.deliveryBatch, take.Room)
	}
	if err != nil {
		m.Return(r.deliveries)
	}
	return deliveries, err
}

type taken struct {
	deliveryBatch
	err error
}

func waitFor(ctx context.Context, wait time.Duration, results chan taken) (r taken, answered bool) {
	if wait <= 0 {
		return r, false
	}
	timer := time.NewTimer(wait)
	defer timer.Stop()
	select {
	case r = <-results:
		return r, true
	case <-timer.C:
	case <-ctx.Done():
	}
	return r, false
}

// Return puts back messages that never reached their consumer, uncounted.
func (m *Mailbox) Return(deliveries []mailbox.Delivery) {
	for _, d := range deliveries {
		m.Settle(returning(d), nil)
	}
}

func returning(d mailbox.Delivery) mailbox.Settlement {
	return mailbox.Settlement{ID: d.ID, Verb: mailbox.Return, Delivery: d.Deliveries, Token: d.Token}
}

func (w *waiter) serve(c *core) {
	if c.successor != nil {
		w.passTo(c.successor)
		return
	}
	r := c.mailbox.registry
	if n := r.waiters.Add(1); w.waits && n > int64(r.limits.Waiters) {
		r.waiters.Add(-1)
		w.fail(mailbox.ErrLimit.With("%d takes and consumers are waiting on this agent (-max-waiters)", r.limits.Waiters))
		return
	}
	if c.waiters == nil {
		c.waiters = map[*mailbox.Waiter]*waiter{}
	}
	c.waiters[&w.Waiter], w.since = w, c.now.wall
	c.state.Wait(&w.Waiter)
	if !w.waits {
		c.dispatch()
		c.cancel(w)
	}
}

func (w *waiter) fail(err error) { w.end(deliveryBatch{}, err) }

func (w *waiter) end(p deliveryBatch, err error) {
	if ended := w.ended; ended != nil {
		w.ended = nil
		ended(p, err)
	}
}

// dispatch leases the ready messages to waiters. handOver delivers them.
func (c *core) dispatch() {
	c.loadHead()
	for key, view := range c.state.Dispatch(c.now.Time) {
		w := c.waiters[key]
		if w.Standing {
			c.addForConsumer(&w.gathered, view)
		} else {
			c.addDelivery(&w.gathered, view, false)
		}
		c.list(w)
		c.loadHead()
	}
}

// list notes that handOver has something to tell a waiter.
func (c *core) list(w *waiter) {
	if !w.listed {
		w.listed, c.served = true, append(c.served, w)
	}
}

// cancel ends a take that has not been served.
func (c *core) cancel(w *waiter) {
	if c.waiters[&w.Waiter] != nil && c.state.Cancel(c.now.Time, &w.Waiter) {
		c.list(w)
	}
}

func (c *core) handOver() {
	for _, w := range c.served {
		gathered := w.gathered
		w.gathered, w.listed = deliveryBatch{}, false
		if !w.Standing {
			c.forget(w)
			w.end(gathered, nil)
		} else if gathered.bytes > 0 && w.ended != nil {
			w.deliver(gathered)
		}
	}
	clear(c.served)
	c.served = c.served[:0]
}

func (c *core) forget(w *waiter) {
	if w.Standing { // it will not get what has gathered
		c.mailbox.registry.buffered.Add(-int64(w.gathered.buffered))
		w.gathered = deliveryBatch{}
	}
	if c.waiters[&w.Waiter] != nil {
		delete(c.waiters, &w.Waiter)
		c.mailbox.registry.waiters.Add(-1)
	}
}

func (c *core) failWaiters(err error) {
	for _, w := range c.waiters {
		c.forget(w)
		w.fail(err)
	}
}

type cancelRequest struct {
	unanswered
	waiter *waiter
}

func (r cancelRequest) serve(c *core) { c.cancel(r.waiter) }

// Release ends a holder's leases as by a nack: see mailbox.State.Release. After
// Registry.BeginStop it counts no delivery. done may be nil.
func (m *Mailbox) Release(holder mailbox.Holder, done func(error)) {
	m.send(&releaseRequest{holder: holder, reply: reply{done}})
}

// Withdraw is Release, but counts no delivery. It is for a holder whose agent has gone.
func (m *Mailbox) Withdraw(holder mailbox.Holder, done func(error)) {
	m.send(&releaseRequest{holder: holder, uncounted: true, reply: reply{done}})
}

type releaseRequest struct {
	reply
	holder    mailbox.Holder
	uncounted bool
	consumer  *waiter
}

func (r *releaseRequest) serve(c *core) {
	if w := r.consumer; w != nil {
		unsent := w.gathered.deliveries
		if w.unsent != nil {
			for _, p := range w.unsent() {
				unsent = append(unsent, p.Deliveries...)
				p.Done()
			}
		}
		for _, d := range unsent {
			_ = c.state.Settle(c.now.Time, returning(d)) // fails if it has been settled
		}
	}
	if r.uncounted || c.mailbox.registry.stopping.Load() {
		c.withdraw(r.holder)
	} else {
		c.state.Release(c.now.Time, r.holder)
	}
	if w := r.consumer; w != nil {
		c.forget(w)
		w.end(deliveryBatch{}, nil)
	}
	r.await(c)
}

// Waiting describes a take or a consumer that waits for messages.
type Waiting struct {
	Who      string
	Since    time.Time
	Consumer bool
}

// Waiters lists who is waiting, longest first.
func (m *Mailbox) Waiters(ctx context.Context) ([]Waiting, error) {
	return ask(ctx, m, func(c *core) []Waiting {
		var list []Waiting
		for w := range maps.Values(c.waiters) {
			list = append(list, Waiting{w.who, w.since, w.Standing})
		}
		slices.SortFunc(list, func(a, b Waiting) int { return a.Since.Compare(b.Since) })
		return list
	})
}
