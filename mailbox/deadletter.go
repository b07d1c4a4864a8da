package mailbox

import (
	"cmp"
	"strings"
	"time"
)

const (
	// maxMoves and maxMoveBytes bound the moves under way, because each has its
	// message in memory.
	maxMoves     = 256
	maxMoveBytes = 4 << 20
	// moveRetry is the pause after the dead-letter mailbox refused a message.
	moveRetry = time.Second
)

// deadLetters is the messages that are out of deliveries, and their moves to
// the dead-letter mailbox.
type deadLetters struct {
	queue     heap
	retryAt   Time
	moves     int
	moveBytes int
	// reasons says how the last delivery of each failed. The reasons of earlier
	// deliveries are only on the disk, since they are many and may be long.
	reasons map[uint64]string
}

func (d *deadLetters) busy() bool { return d.moves >= maxMoves || d.moveBytes >= maxMoveBytes }

func (s *State) outOfDeliveries(e *entry) bool {
	return s.settings.MaxDeliveries > 0 && int(e.deliveries) >= s.settings.MaxDeliveries
}

// queueDeadLetter lines a message up for its move. The line is in order of time,
// so a letter that is refused for ever does not hold up later ones.
func (s *State) queueDeadLetter(now Time, e *entry) {
	s.setStatus(e, exhausted)
	s.deadLetters.queue.push(ranked{int64(now), e.seq()})
	if g := s.groups.bySeq[e.seq()]; g != nil {
		s.offerNext(g)
	}
}

// noteReason keeps the reason for a failed delivery, if it was the message's last.
func (s *State) noteReason(e *entry, reason string) {
	if s.outOfDeliveries(e) {
		s.deadLetters.reasons = set(s.deadLetters.reasons, e.seq(), strings.Clone(reason))
	}
}

func (s *State) isExhausted(item ranked) bool { return s.has(item.seq, exhausted) }

// reviewExhausted places the waiting dead letters again, since new settings may
// allow them more deliveries.
func (s *State) reviewExhausted(now Time) {
	queue := s.deadLetters.queue
	s.deadLetters.queue, s.deadLetters.retryAt = nil, 0
	for _, item := range queue {
		if s.isExhausted(item) {
			s.requeue(now, s.index.find(item.seq), s.histories[item.seq].due)
		}
	}
}

// NextDeadLetter returns a message that should now move to the dead-letter
// mailbox. The caller reports the outcome to Moved.
func (s *State) NextDeadLetter(now Time) (View, bool) {
	d := &s.deadLetters
	item, ok := d.queue.top(s.isExhausted)
	if !ok || d.busy() || now < d.retryAt {
		return View{}, false
	}
	d.queue.pop()
	e := s.index.find(item.seq)
	s.setStatus(e, moving)
	d.moves++
	d.moveBytes += int(e.size)
	letter := s.view(e)
	letter.Reason = cmp.Or(d.reasons[item.seq], unknownReason)
	return letter, true
}

// Moved ends a move. A message that did not arrive stays, and is tried again.
func (s *State) Moved(now Time, letter View, arrived bool) {
	s.deadLetters.moves--
	s.deadLetters.moveBytes -= int(letter.Size)
	e := s.index.find(letter.Seq)
	switch {
	case e == nil: // purged meanwhile
	case arrived:
		s.totals.DeadLetters++
		s.remove(now, e)
	default:
		s.deadLetters.retryAt = now.Add(moveRetry)
		s.requeue(now, e, s.histories[letter.Seq].due)
	}
}
