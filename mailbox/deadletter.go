package mailbox

import "time"

const (
	// Moves under way are bounded, because each has its message in memory.
	maxMoves     = 256
	maxMoveBytes = 4 << 20
	// moveRetry is the pause after the dead-letter mailbox refused a message.
	moveRetry = time.Second
)

// graveyard is the messages that are out of deliveries.
type graveyard struct {
	queue     heap
	retryAt   Time
	moves     int
	moveBytes int
}

func (g *graveyard) busy() bool { return g.moves >= maxMoves || g.moveBytes >= maxMoveBytes }

func (s *State) exhausted(e *entry) bool {
	return s.settings.MaxDeliveries > 0 && int(e.deliveries) >= s.settings.MaxDeliveries
}

// doom ranks by time, so a letter that is refused for ever does not hold up later ones.
func (s *State) doom(now Time, e *entry) {
	s.setStatus(e, doomed)
	s.graveyard.queue.push(ranked{int64(now), e.seq()})
}

func (s *State) isDoomed(item ranked) bool { return s.has(item.seq, doomed) }

// reprieve judges the doomed again, under new settings.
func (s *State) reprieve(now Time) {
	queue := s.graveyard.queue
	s.graveyard.queue, s.graveyard.retryAt = nil, 0
	for _, item := range queue {
		if s.isDoomed(item) {
			s.requeue(now, s.index.find(item.seq), s.redelayed[item.seq])
		}
	}
}

// NextDeadLetter returns a message that should now move to the dead-letter
// mailbox. The caller reports the outcome to Moved.
func (s *State) NextDeadLetter(now Time) (View, bool) {
	g := &s.graveyard
	item, ok := g.queue.top(s.isDoomed)
	if !ok || g.busy() || now < g.retryAt {
		return View{}, false
	}
	g.queue.pop()
	e := s.index.find(item.seq)
	s.setStatus(e, moving)
	g.moves++
	g.moveBytes += int(e.size)
	return s.view(e), true
}

// Moved ends a move. A message that did not arrive stays, and is tried again.
func (s *State) Moved(now Time, letter View, arrived bool) {
	s.graveyard.moves--
	s.graveyard.moveBytes -= int(letter.Size)
	e := s.index.find(letter.Seq)
	switch {
	case e == nil: // purged meanwhile
	case arrived:
		s.totals.DeadLetters++
		s.remove(now, e)
	default:
		s.graveyard.retryAt = now.Add(moveRetry)
		s.requeue(now, e, s.redelayed[letter.Seq])
	}
}
