package mailbox

import (
	"cmp"
	"math"
	"time"
)

// saveAfter is how long a lease with a deadline is held before it is written
// down. Quick jobs cost no write, and long ones survive a restart.
const saveAfter = time.Second

type lease struct {
	started  Time // 0, if it was restored
	deadline Time // Never, if it has a holder
	wake     Time // when it is next to be saved or ended
	token    uint64
	holding  *holding
	saved    bool
	claimed  bool // It is for a move, and not for a consumer.
}

type leases struct {
	bySeq     map[uint64]lease
	peak      int
	wakes     heap
	holdings  map[Holder]*holding
	lastToken uint64
}

// history is what earlier deliveries of a message have left. A message that is
// acked on its first delivery never has one.
type history struct {
	due            Time // the end of the latest nack's delay, or 0
	firstDelivered Time
	interrupted    bool // The latest lease ended with its holder.
}

// failure is how a lease ended without an ack.
type failure struct {
	reason      string
	delay       time.Duration
	interrupted bool
}

// The reasons that the agent gives itself. They become a dead letter's ErrorHeader.
const (
	leaseRanOut   = "lease ran out"
	holderEnded   = "connection or consumer closed"
	nackedBare    = "nacked without a reason"
	unknownReason = "out of deliveries"
)

func (ls *leases) put(seq uint64, l lease) {
	ls.bySeq = set(ls.bySeq, seq, l)
	ls.peak = max(ls.peak, len(ls.bySeq))
	if l.holding == nil {
		ls.wakes.push(ranked{int64(l.wake), seq})
		ls.wakes.prune(len(ls.bySeq), ls.wakesAt)
	}
}

func (ls *leases) wakesAt(item ranked) bool {
	l, ok := ls.bySeq[item.seq]
	return ok && l.wake == Time(item.rank)
}

// grant leases a ready message to a waiter.
func (s *State) grant(now Time, e *entry, w *Waiter) View {
	if e.deliveries > 0 {
		s.totals.Redeliveries++
	}
	s.totals.Takes++
	l := s.newLease(now, w)
	if l.holding != nil {
		l.holding.isolated = s.needsIsolation(e)
	}
	return s.deliver(e, l)
}

func (s *State) newLease(now Time, w *Waiter) lease {
	l := lease{started: now, deadline: Never, wake: Never, token: s.leases.newToken()}
	if w.Holder != 0 {
		l.holding = s.leases.holdingOf(w.Holder)
		return l
	}
	length := s.settings.LeaseOrDefault()
	if w.Lease != nil {
		length = *w.Lease
	}
	l.deadline = now.Add(length)
	l.wake = min(l.deadline, now.Add(saveAfter))
	return l
}

// deliver counts a delivery, and starts its lease.
func (s *State) deliver(e *entry, l lease) View {
	e.deliveries = min(e.deliveries+1, math.MaxInt32)
	s.startLease(e, l)
	view := s.viewWith(e, l)
	view.Token, view.Last = l.token, s.outOfDeliveries(e)
	return view
}

func (s *State) startLease(e *entry, l lease) {
	s.setStatus(e, leased)
	s.leases.put(e.seq(), l)
	if h := l.holding; h != nil {
		h.count++
		h.seqs.push(ranked{seq: e.seq()})
		h.seqs.prune(h.count, s.heldBy(h))
	}
	if g := s.groups.bySeq[e.seq()]; g != nil {
		g.leased++
		s.offerNext(g)
	}
}

// endLease forgets a lease, and returns it. The caller gives its message a new status.
func (s *State) endLease(now Time, seq uint64) lease {
	ls := &s.leases
	l, running := ls.bySeq[seq]
	if !running { // An overdue message is removed just after its lease has ended.
		return l
	}
	delete(ls.bySeq, seq)
	s.lastUsed = now
	if h := l.holding; h != nil {
		h.count--
		h.isolated = false
		ls.dropIfEmpty(h)
		s.waiters.wakeIfAble(h.consumer)
	}
	if g := s.groups.bySeq[seq]; g != nil {
		g.leased--
	}
	return l
}

// Trim gives back memory that only a busy mailbox needs.
func (s *State) Trim() {
	if ls := &s.leases; len(ls.bySeq) <= ls.peak/4 {
		var kept map[uint64]lease
		for seq, l := range ls.bySeq {
			kept = set(kept, seq, l)
		}
		ls.bySeq, ls.peak = kept, len(kept)
	}
}

// giveBack ends a lease that got no ack. It writes the delivery count down, so
// that a message which kills its workers reaches MaxDeliveries through restarts.
func (s *State) giveBack(now Time, e *entry, f failure) {
	seq := e.seq()
	l, h := s.endLease(now, seq), s.histories[seq]
	var due Time
	if f.delay > 0 {
		due = now.Add(f.delay)
		h.due = due
	}
	h.firstDelivered, h.interrupted = cmp.Or(h.firstDelivered, l.started), f.interrupted
	s.histories = set(s.histories, seq, h)
	s.mark(e, lease{}, f.reason)
	s.noteReason(e, f.reason)
	if s.outOfDeliveries(e) {
		s.pauseGroup(seq)
	}
	s.requeue(now, e, due)
}

// undeliver ends a lease as if it had never been granted.
func (s *State) undeliver(now Time, e *entry) {
	if e.deliveries--; e.deliveries == 0 && !s.histories[e.seq()].interrupted {
		s.histories = unset(s.histories, e.seq()) // A restored lease has one.
	}
	if s.endLease(now, e.seq()).saved {
		s.mark(e, lease{}, "")
	}
	s.requeue(now, e, 0)
}

// requeue finds the place for a message that has been delivered before.
func (s *State) requeue(now Time, e *entry, due Time) {
	switch {
	case s.outOfDeliveries(e):
		s.queueDeadLetter(now, e)
	case e.seq() < s.retained:
		s.expire(now, e)
	default:
		s.place(now, e, due)
	}
}

// save gives a lease without a holder its deadline, and writes it down.
func (s *State) save(e *entry, deadline Time) {
	l := s.leases.bySeq[e.seq()]
	l.deadline, l.wake, l.saved = deadline, deadline, true
	s.leases.put(e.seq(), l)
	s.mark(e, l, "")
}

// SaveLeases writes down every lease with a deadline that is not yet, for a
// clean stop. Nothing is written of a holder's leases, so those deliveries are
// not counted: the stop is the agent's doing, and says nothing about the messages.
func (s *State) SaveLeases() {
	for seq, l := range s.leases.bySeq {
		if l.holding == nil && !l.saved {
			s.save(s.index.find(seq), l.deadline)
		}
	}
}

// mark writes down a message's count and history, with its lease unless that is zero.
func (s *State) mark(e *entry, l lease, reason string) {
	h := s.histories[e.seq()]
	e.marked = true
	s.changes.Marks = append(s.changes.Marks, Mark{
		Seq: e.seq(), Deliveries: e.deliveries, Due: h.due, Deadline: l.deadline, Token: l.token,
		FirstDelivered: cmp.Or(h.firstDelivered, l.started), Interrupted: h.interrupted, Reason: reason,
	})
}
