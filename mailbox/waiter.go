package mailbox

import (
	"container/list"
	"iter"
	"time"
)

const (
	// takeBytes ends a take's batch early. A take always gets one message.
	takeBytes = 8 << 20
	// ConsumerBytes is how much a consumer is handed before it must Refill, so
	// that a client which stops reading keeps only this much, and one message, from the others.
	ConsumerBytes = 512 << 10
)

// Waiter is a take or a consumer. After Wait, only State.Resize may change it.
type Waiter struct {
	// Max is the size of a take's batch, or the most leases that a consumer holds at once.
	Max int
	// Lease overrides the mailbox's. It does not apply if there is a Holder.
	Lease *time.Duration
	// Holder makes the leases last until Release. A consumer must have one of its own.
	Holder Holder
	// Standing makes a consumer: it is served again and again, one message a turn.
	Standing bool
	// WholeGroups lets a take lease several messages of a group, in their order.
	WholeGroups bool

	turn        *list.Element // nil while a consumer can take no more
	holding     *holding      // a consumer's
	outstanding int           // bytes handed over and not refilled
	waiting     bool
}

// able reports whether the waiter can accept another message.
func (w *Waiter) able() bool {
	return !w.Standing || w.holding.count < w.Max && w.outstanding < ConsumerBytes && !w.holding.isolated
}

// waiters is the takes and consumers of a mailbox. Those that are able stand in
// turns, in the order in which they are served.
type waiters struct {
	turns            list.List
	count, consumers int
}

func (ws *waiters) wakeIfAble(w *Waiter) {
	if w != nil && w.waiting && w.turn == nil && w.able() {
		w.turn = ws.turns.PushBack(w)
	}
}

// suspend takes a waiter out of the turns, until wakeIfAble.
func (ws *waiters) suspend(w *Waiter) {
	if w.turn != nil {
		ws.turns.Remove(w.turn)
		w.turn = nil
	}
}

// review suspends or wakes a consumer, which may be nil, as its leases now require.
func (ws *waiters) review(w *Waiter) {
	if w != nil && !w.able() {
		ws.suspend(w)
	}
	ws.wakeIfAble(w)
}

// Resize adds to the Max of a consumer, or takes from it.
func (s *State) Resize(w *Waiter, by int) {
	w.Max += by
	s.waiters.review(w)
}

// Wait puts a waiter at the end of the line.
func (s *State) Wait(w *Waiter) {
	w.waiting = true
	s.waiters.count++
	s.keptUntil = 0
	if w.Standing {
		w.holding = s.leases.holdingOf(w.Holder)
		w.holding.consumer = w
		s.waiters.consumers++
	}
	s.waiters.wakeIfAble(w)
}

// Cancel takes a waiter out of the line, and reports whether it was still in it.
// Its leases go on.
func (s *State) Cancel(now Time, w *Waiter) bool {
	if !w.waiting {
		return false
	}
	w.waiting = false
	s.waiters.count--
	s.waiters.suspend(w)
	s.lastUsed = now
	if w.Standing {
		s.waiters.consumers--
		w.holding.consumer = nil
		s.leases.dropIfEmpty(w.holding)
	}
	return true
}

// Refill says that a consumer has passed on messages of this total Size.
func (s *State) Refill(w *Waiter, bytes int) {
	w.outstanding -= bytes
	s.waiters.wakeIfAble(w)
}

// Dispatch leases ready messages to waiters, first come first served, and
// yields each lease. A take leaves the line with its batch; a consumer goes to
// the back after each message. The loop must run to its end, and must not
// change the State, except that it should load the RunAtHead.
func (s *State) Dispatch(now Time) iter.Seq2[*Waiter, View] {
	return func(yield func(*Waiter, View) bool) {
		if s.settings.Paused || s.nextExpiry() <= now { // overdue messages go first
			return
		}
		for s.waiters.turns.Len() > 0 && s.deliverable() > 0 {
			e := s.head()
			if e == nil {
				return // It is in a run.
			}
			w := s.firstWaiterFor(e)
			if w == nil {
				return
			}
			for n := 1; e != nil && s.mayLease(w, e); n++ {
				view := s.grant(now, e, w)
				w.outstanding += int(view.Size)
				if !yield(w, view) {
					return
				}
				if w.Standing || n >= w.Max || w.outstanding >= takeBytes {
					break
				}
				e = s.nextInBatch(w, view.Seq)
			}
			switch {
			case !w.Standing:
				s.Cancel(now, w)
			case w.able():
				s.waiters.turns.MoveToBack(w.turn)
			default:
				s.waiters.suspend(w)
			}
		}
	}
}

// deliverable is the number of ready messages that their groups do not hold back.
func (s *State) deliverable() int { return s.counts[fresh] + s.counts[queued] }

// firstWaiterFor returns the first in line that may have a message, or nil. That
// is the very first, except while messages are isolated.
func (s *State) firstWaiterFor(e *entry) *Waiter {
	for turn := s.waiters.turns.Front(); turn != nil; turn = turn.Next() {
		if w, _ := turn.Value.(*Waiter); s.mayLease(w, e) {
			return w
		}
	}
	return nil
}

// nextInBatch returns the message that follows another in a take's batch, or nil.
func (s *State) nextInBatch(w *Waiter, previous uint64) *entry {
	if g := s.groups.bySeq[previous]; g != nil && w.WholeGroups {
		if e := s.nextInGroup(g); e != nil {
			return e
		}
	}
	return s.head()
}
