package mailbox

import (
	"crypto/sha256"
	"math"
	"time"
)

// Admit accepts all of a batch or none of it, and returns what to store for
// each message. The messages count against MaxMessages at once, but stay
// hidden until Reveal. wall is the wall clock's reading at now.
//
// With skipDuplicates, a body that Dedup refuses does not fail the batch: it
// is left out, and its Stored is zero.
func (s *State) Admit(now Time, wall time.Time, messages []*Message, skipDuplicates bool) ([]Stored, error) {
	for _, m := range messages {
		if err := s.settings.Admits(m); err != nil {
			return nil, err
		}
	}
	var digests map[int]digest // of the messages that are new
	wanted := len(messages)
	if s.settings.Dedup {
		digests = s.bodies.newAmong(messages)
		if wanted = len(digests); wanted < len(messages) && !skipDuplicates {
			return nil, ErrDuplicate.With("the mailbox holds this body already, and dedup is on")
		}
	}
	if err := s.checkRoom(wanted); err != nil {
		return nil, err
	}

	stored := make([]Stored, len(messages))
	for i, m := range messages {
		if s.settings.Dedup {
			d, isNew := digests[i]
			if !isNew {
				continue
			}
			s.bodies.remember(s.nextSeq, d)
		}
		stored[i] = s.describe(now, wall, m)
		s.add(stored[i])
	}
	return stored, nil
}

// AdmitMoved is Admit for messages that have left another mailbox, and cannot go back. It refuses
// them only while the mailbox is full: other settings treat them as if they had been here before.
func (s *State) AdmitMoved(now Time, wall time.Time, messages []*Message) ([]Stored, error) {
	if err := s.checkRoom(len(messages)); err != nil {
		return nil, err
	}
	stored := make([]Stored, len(messages))
	for i, m := range messages {
		if s.settings.Dedup {
			s.bodies.remember(s.nextSeq, digestOf(m.Body))
		}
		stored[i] = s.describe(now, wall, m)
		s.add(stored[i])
	}
	return stored, nil
}

func (s *State) checkRoom(wanted int) error {
	if limit := s.settings.MaxMessages; limit != nil && wanted > 0 && int64(s.total()+wanted) > *limit {
		return ErrFull.With("it holds %d messages, and max_messages is %d", s.total(), *limit).bounds(0, *limit)
	}
	return nil
}

func (s *State) describe(now Time, wall time.Time, m *Message) Stored {
	stored := Stored{Seq: s.nextSeq, At: now, Due: now, Size: uint32(m.Size()), Group: m.Group}
	if s.settings.Transit {
		return stored
	}
	delay := s.settings.Delay
	if !m.NotBefore.IsZero() {
		delay = max(m.NotBefore.Sub(wall), 0)
	}
	stored.Key, stored.Due = m.Key, now.Add(delay)
	return stored
}

// SetDeliveries gives a message that has just been admitted the count that it had in a mailbox which this one replaces.
func (s *State) SetDeliveries(m Stored, deliveries int) {
	e := s.index.find(m.Seq)
	if e == nil || deliveries <= 0 {
		return
	}
	e.deliveries = uint32(min(deliveries, math.MaxInt32))
	s.histories = set(s.histories, m.Seq, history{due: m.Due}) // A mark's delay stands in for the put's.
	s.mark(e, lease{}, "")
}

// Reveal makes admitted messages visible, once they are synced. Batches must
// be revealed in the order in which they were admitted.
func (s *State) Reveal(now Time, stored []Stored) {
	for _, m := range stored {
		if m.Seq == 0 {
			continue
		}
		s.totals.Puts++
		if e := s.index.find(m.Seq); e != nil { // unless a purge overtook the sync
			s.place(now, e, m.Due)
		}
	}
}

// Remember tells Dedup the body of a message that was restored, or that was
// admitted while Dedup was off.
func (s *State) Remember(seq uint64, body []byte) {
	if _, known := s.bodies.bySeq[seq]; !known && s.index.find(seq) != nil {
		s.bodies.remember(seq, digestOf(body))
	}
}

// digest is the hash by which Dedup knows a body. It is cryptographic, because
// a collision would drop a message.
type digest [sha256.Size]byte

func digestOf(body []byte) digest { return sha256.Sum256(body) }

// bodySet is the bodies that a mailbox with Dedup holds. It counts them,
// because duplicates may date from before Dedup was turned on.
type bodySet struct {
	bySeq  map[uint64]digest
	counts map[digest]int
}

func (b *bodySet) remember(seq uint64, d digest) {
	b.bySeq = set(b.bySeq, seq, d)
	b.counts = set(b.counts, d, b.counts[d]+1)
}

func (b *bodySet) forget(seq uint64) {
	d, ok := b.bySeq[seq]
	if !ok {
		return
	}
	b.bySeq = unset(b.bySeq, seq)
	if b.counts[d]--; b.counts[d] == 0 {
		b.counts = unset(b.counts, d)
	}
}

// newAmong returns, by position, the digests of the bodies that are neither
// in the set nor earlier in the batch.
func (b *bodySet) newAmong(messages []*Message) map[int]digest {
	found, seen := map[int]digest{}, map[digest]bool{}
	for i, m := range messages {
		if d := digestOf(m.Body); b.counts[d] == 0 && !seen[d] {
			found[i], seen[d] = d, true
		}
	}
	return found
}
