package actors

import (
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

// This file is what a replicated mailbox does about leases that ended through no
// fault of their workers: with a change of leader, or with an agent's link to the leader.

// lateAckFor is how long the worker of such a lease is expected to settle it.
const lateAckFor = 30 * time.Second

// inheritance is what a mailbox knows of those leases.
type inheritance struct {
	// An earlier leader may have leased any message below this sequence number.
	below uint64
	until mailbox.Time
	// withdrawn has the leases that this leader has ended itself.
	withdrawn lostLeases
	// superseded has those that a consumer could not resume, because another worker
	// has the message. The consumer still works on them, so they count against its prefetch.
	superseded lostLeases
}

// lostLease is a lease that has ended, though its worker does not know it.
type lostLease struct {
	token      uint64
	deliveries int
	// consumer is set for a superseded lease.
	consumer *waiter
}

// lostLeases is keyed by the message's sequence number.
type lostLeases map[uint64]lostLease

// isNamedBy reports whether a settlement could be meant for one of the leases.
func (ls lostLeases) isNamedBy(how mailbox.Settlement) bool {
	l, ok := ls[how.ID.Seq()]
	return ok && (how.Token == 0 || how.Token == l.token) && (how.Delivery == 0 || how.Delivery == l.deliveries)
}

// remember adds leases to a set, for lateAckFor.
func (c *core) remember(set *lostLeases, added lostLeases) {
	if len(added) == 0 {
		return
	}
	if *set == nil {
		*set = lostLeases{}
	}
	for seq, l := range added {
		c.dropLost(*set, seq)
		(*set)[seq] = l
	}
	m := c.mailbox
	time.AfterFunc(lateAckFor, func() {
		m.send(&query{run: func(c *core) { // This core may be a later one, after a restart.
			for seq, l := range added {
				if (*set)[seq] == l {
					c.dropLost(*set, seq)
				}
			}
		}})
	})
}

// dropLost forgets a message's lost lease, if there is one, and lets its consumer have another.
func (c *core) dropLost(set lostLeases, seq uint64) {
	if w := set[seq].consumer; w != nil && c.waiters[&w.Waiter] != nil {
		c.state.Resize(&w.Waiter, 1)
	}
	delete(set, seq)
}

// withdraw ends a holder's leases uncounted, since its client has not left of its own accord.
func (c *core) withdraw(holder mailbox.Holder) {
	ended := c.state.ReturnAll(c.now.Time, holder)
	c.keepInUse()
	if r := c.mailbox.registry; !r.replicated || r.stopping.Load() {
		return
	}
	lost := make(lostLeases, len(ended))
	for _, view := range ended {
		lost[view.Seq] = lostLease{token: view.Token, deliveries: view.Deliveries}
	}
	c.remember(&c.inherited.withdrawn, lost)
}

// KeepForAbsent is for an agent that has been cut off, and whose takes may have been for any
// mailbox. DeleteWhenUnused deletes nothing until that agent has had the time to send them again.
func (r *Registry) KeepForAbsent() { r.awaitedUntil.Store(int64(r.now().Add(keepAfterRestart))) }

// KeepInUse is for a client that is expected soon. A mailbox with DeleteWhenUnused
// counts as used now, and waits for that client as after a change of leader.
func (m *Mailbox) KeepInUse() { m.send(&query{run: (*core).keepInUse}) }

func (c *core) keepInUse() {
	if unused := c.mailbox.Settings().DeleteWhenUnused; unused != nil {
		c.state.Keep(c.now.Time, *unused)
	}
	if c.mailbox.registry.replicated {
		c.state.KeepForAbsent(c.now.Time, keepAfterRestart)
	} else {
		c.state.Keep(c.now.Time, keepAfterRestart)
	}
}

// acceptLateAck removes a message whose lease was lost, unless someone else has
// it now. Its work is done, so to refuse the ack would only have it done twice.
func (c *core) acceptLateAck(how mailbox.Settlement) bool {
	in := &c.inherited
	lost := how.ID.Seq() < in.below && c.now.Time < in.until || in.withdrawn.isNamedBy(how)
	return lost && how.Verb == mailbox.Ack && c.state.Settle(c.now.Time, mailbox.Settlement{ID: how.ID, Verb: mailbox.RemoveUnleased}) == nil
}

// endSuperseded notes that a consumer has finished with a message that it no longer had the lease of.
func (c *core) endSuperseded(how mailbox.Settlement) {
	if set := c.inherited.superseded; len(set) > 0 && how.Verb != mailbox.Extend && set.isNamedBy(how) {
		c.dropLost(set, how.ID.Seq())
	}
}

// resumeRequest starts a consumer that has messages already: see Consume.Held.
type resumeRequest struct {
	*waiter
	held []mailbox.Delivery
}

func (r resumeRequest) serve(c *core) {
	w := r.waiter
	if w.serve(c); c.waiters[&w.Waiter] == nil {
		return // It was refused.
	}
	superseded := lostLeases{}
	for _, d := range r.held {
		if c.loadMessage(d.ID); c.state.Resume(c.now.Time, w.Holder, d) {
			continue
		}
		// With any other count, the lease was settled through another agent.
		if view, ok := c.viewOf(d.ID); ok && view.Phase == mailbox.Leased && view.Deliveries == d.Deliveries {
			superseded[view.Seq] = lostLease{token: d.Token, deliveries: d.Deliveries, consumer: w}
		}
	}
	c.state.Resize(&w.Waiter, -len(superseded))
	c.remember(&c.inherited.superseded, superseded)
}

// Reclaim gives a claim to another holder, or makes it again if it has ended. It
// fails as ClaimID does, and calls done only once all earlier changes are synced.
func (m *Mailbox) Reclaim(holder mailbox.Holder, claimed mailbox.Delivery, done func(error)) {
	q := &query{reply: reply{done}}
	q.run = func(c *core) {
		c.loadMessage(claimed.ID)
		if err := c.state.Reclaim(c.now.Time, holder, claimed); err != nil {
			q.refuse(err)
		}
		q.await(c)
	}
	m.send(q)
}
