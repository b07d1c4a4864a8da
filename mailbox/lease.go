package mailbox

import (
	"math"
	"time"
)

// saveAfter is how long a lease with a deadline is held before it is written
// down. Quick jobs cost no write, and long ones survive a restart.
const saveAfter = time.Second

// Holder names a connection or a consumer, whose leases have no deadline and
// last until Release. Zero is nobody.
type Holder uint64

type lease struct {
	deadline Time // Never, if it has a holder
	wake     Time // when it is next to be saved or ended
	holding  *holding
	token    uint64
	saved    bool
}

// holding is what one Holder has in the mailbox.
type holding struct {
	holder   Holder
	count    int
	seqs     heap // of its leases
	consumer *Waiter
}

type leases struct {
	bySeq     map[uint64]lease
	peak      int
	wakes     heap
	holdings  map[Holder]*holding
	lastToken uint64
}

func (ls *leases) holdingOf(holder Holder) *holding {
	h := ls.holdings[holder]
	if h == nil {
		h = &holding{holder: holder}
		ls.holdings = set(ls.holdings, holder, h)
	}
	return h
}

func (ls *leases) dropIfEmpty(h *holding) {
	if h.count == 0 && h.consumer == nil {
		ls.holdings = unset(ls.holdings, h.holder)
	}
}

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

func (s *State) startLease(e *entry, l lease) {
	s.setStatus(e, leased)
	s.leases.put(e.seq(), l)
	if h := l.holding; h != nil {
		h.count++
		h.seqs.push(ranked{seq: e.seq()})
		h.seqs.prune(h.count, s.heldBy(h))
	}
}

func (s *State) heldBy(h *holding) func(ranked) bool {
	return func(item ranked) bool { return s.leases.bySeq[item.seq].holding == h }
}

// grant leases a ready message to a waiter.
func (s *State) grant(now Time, e *entry, w *Waiter) View {
	l := lease{deadline: Never, wake: Never, token: s.leases.newToken()}
	if w.Holder != 0 {
		l.holding = s.leases.holdingOf(w.Holder)
	} else {
		length := s.settings.LeaseOrDefault()
		if w.Lease != nil {
			length = *w.Lease
		}
		l.deadline = now.Add(length)
		l.wake = min(l.deadline, now.Add(saveAfter))
	}
	if e.deliveries > 0 {
		s.totals.Redeliveries++
	}
	s.totals.Takes++
	e.deliveries = min(e.deliveries+1, math.MaxInt32)
	s.startLease(e, l)
	view := s.view(e)
	view.Token, view.Last = l.token, s.outOfDeliveries(e)
	return view
}

// endLease forgets a lease. The caller gives its message a new status.
func (s *State) endLease(now Time, seq uint64) {
	ls := &s.leases
	l := ls.bySeq[seq]
	delete(ls.bySeq, seq)
	s.lastUsed = now
	if h := l.holding; h != nil {
		h.count--
		ls.dropIfEmpty(h)
		s.waiters.wakeIfAble(h.consumer)
	}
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
func (s *State) giveBack(now Time, e *entry, delay time.Duration) {
	s.endLease(now, e.seq())
	var due Time
	if delay > 0 {
		due = now.Add(delay)
	}
	s.redelay(e.seq(), due)
	s.mark(e, 0)
	s.requeue(now, e, due)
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

func (s *State) save(e *entry, deadline Time) {
	s.leases.put(e.seq(), lease{deadline: deadline, wake: deadline, token: s.leases.bySeq[e.seq()].token, saved: true})
	s.mark(e, deadline)
}

// SaveLeases writes down every lease that is not yet, for a clean stop.
// A holder will not come back, so of its leases only the count is kept.
func (s *State) SaveLeases() {
	for seq, l := range s.leases.bySeq {
		if e := s.index.find(seq); l.holding != nil {
			s.mark(e, 0)
		} else if !l.saved {
			s.save(e, l.deadline)
		}
	}
}

// Release ends a holder: its consumer leaves, and its leases end as by a nack.
func (s *State) Release(now Time, holder Holder) {
	h := s.leases.holdings[holder]
	if h == nil {
		return
	}
	if h.consumer != nil {
		s.Cancel(now, h.consumer)
	}
	for h.count > 0 {
		item, _ := h.seqs.top(s.heldBy(h))
		s.giveBack(now, s.index.find(item.seq), 0)
	}
}
