package mailbox

import (
	"strings"
	"time"
)

const (
	// maxIdempotencyKeys bounds the keys that one mailbox remembers. Beyond it a
	// put with a new key is refused, since to forget a key early could store a
	// message twice.
	maxIdempotencyKeys = 1_000_000
	// keySweepDelay is how long an expired key may stay, so that one timer removes many.
	keySweepDelay = time.Second
)

// CheckIdempotencyKey reports why a put may not have this key. The empty key is no key.
func CheckIdempotencyKey(key string) error {
	if len(key) > maxNameBytes {
		return ErrInvalid.With("the idempotency key is %d bytes long; the limit is %d", len(key), maxNameBytes)
	}
	return nil
}

// KeyedPut is what a mailbox remembers of a put that had an idempotency key:
// enough to answer a repeat, whatever has become of the messages.
type KeyedPut struct {
	Key string
	At  Time
	// Count is the number of messages in the put. Those that were stored have
	// consecutive sequence numbers, from First.
	Count int
	First uint64
	// Skipped is a bitmap, lowest bit first, of the messages that Dedup left
	// out. It is empty if there were none.
	Skipped string
	// Issuer is zero unless the put went to a mailbox that this one has replaced.
	// It is then one of that mailbox's IDs, with the tag and the number of the put's.
	Issuer ID
}

func newKeyedPut(key string, now Time, stored []Stored) KeyedPut {
	p := KeyedPut{Key: strings.Clone(key), At: now, Count: len(stored)}
	var skipped []byte
	for i, m := range stored {
		if m.Seq == 0 {
			skipped = append(skipped, make([]byte, i/8+1-len(skipped))...)
			skipped[i/8] |= 1 << (i % 8)
		} else if p.First == 0 {
			p.First = m.Seq
		}
	}
	p.Skipped = string(skipped)
	return p
}

// Seqs returns the sequence number of each message, or 0 for one that was left out.
func (p KeyedPut) Seqs() []uint64 {
	seqs, next := make([]uint64, p.Count), p.First
	for i := range seqs {
		if i/8 >= len(p.Skipped) || p.Skipped[i/8]&(1<<(i%8)) == 0 {
			seqs[i] = next
			next++
		}
	}
	return seqs
}

// keyedPuts is the puts that a mailbox remembers by their idempotency keys.
type keyedPuts struct {
	byKey map[string]*KeyedPut
	// byAge has the oldest first. It can still have an expired put whose key a
	// later put has taken over.
	byAge []*KeyedPut
}

// idempotencyWindow is how long keys are remembered. It is 0 if they are ignored.
func (s *Settings) idempotencyWindow() time.Duration {
	switch {
	case s.Transit:
		return 0
	case s.IdempotencyWindow != nil:
		return *s.IdempotencyWindow
	}
	return defaultIdempotencyWindow
}

// EarlierPut returns the put that had this idempotency key, if it is within the
// window. It may not be synced yet, so a repeat must wait for the next sync.
func (s *State) EarlierPut(now Time, key string) (KeyedPut, bool) {
	if p := s.keyedPuts.byKey[key]; p != nil && now < p.At.Add(s.settings.idempotencyWindow()) {
		return *p, true
	}
	return KeyedPut{}, false
}

// AdmitKeyed is Admit for a put whose idempotency key, which may be empty, has
// no EarlierPut. The caller must write the Changes atomically with the messages.
func (s *State) AdmitKeyed(now Time, wall time.Time, key string, messages []*Message, skipDuplicates bool) ([]Stored, error) {
	if err := CheckIdempotencyKey(key); err != nil {
		return nil, err
	}
	if key == "" || s.settings.idempotencyWindow() == 0 {
		return s.Admit(now, wall, messages, skipDuplicates)
	}
	if s.KeyedPuts() >= maxIdempotencyKeys {
		return nil, ErrFull.With("it remembers %d idempotency keys, which is the limit; wait, or shorten idempotency_window",
			maxIdempotencyKeys).bounds(0, maxIdempotencyKeys)
	}
	stored, err := s.Admit(now, wall, messages, skipDuplicates)
	if err != nil {
		return nil, err
	}
	p := newKeyedPut(key, now, stored)
	s.RestoreKeyedPut(p)
	s.changes.Remembered = append(s.changes.Remembered, p)
	return stored, nil
}

// RestoreKeyedPut adds a KeyedPut from the disk. They must come oldest first.
func (s *State) RestoreKeyedPut(p KeyedPut) {
	k := &s.keyedPuts
	k.byKey, k.byAge = set(k.byKey, p.Key, &p), append(k.byAge, &p)
}

// ListKeyedPuts returns the puts that are remembered by their keys, oldest first.
func (s *State) ListKeyedPuts() []KeyedPut {
	puts := make([]KeyedPut, len(s.keyedPuts.byAge))
	for i, p := range s.keyedPuts.byAge {
		puts[i] = *p
	}
	return puts
}

// AdoptKeyedPut remembers a put of a mailbox that this one replaces, unless its key is in use here.
func (s *State) AdoptKeyedPut(now Time, p KeyedPut) {
	if _, inUse := s.EarlierPut(now, p.Key); !inUse && now < p.At.Add(s.settings.idempotencyWindow()) {
		s.RestoreKeyedPut(p)
		s.changes.Remembered = append(s.changes.Remembered, p)
	}
}

// KeyedPuts returns the number of puts that are remembered by their keys.
func (s *State) KeyedPuts() int { return len(s.keyedPuts.byAge) }

func (s *State) nextKeyExpiry() Time {
	if len(s.keyedPuts.byAge) == 0 {
		return Never
	}
	return s.keyedPuts.byAge[0].At.Add(s.settings.idempotencyWindow())
}

// nextKeySweep is when Advance should next be called to forget keys.
func (s *State) nextKeySweep() Time {
	if expiry := s.nextKeyExpiry(); expiry != Never {
		return expiry.Add(keySweepDelay)
	}
	return Never
}

func (s *State) forgetOldestKey() {
	k := &s.keyedPuts
	p := k.byAge[0]
	if k.byKey[p.Key] == p {
		k.byKey = unset(k.byKey, p.Key)
	}
	k.byAge[0] = nil
	if k.byAge = k.byAge[1:]; len(k.byAge) == 0 {
		k.byAge = nil
	}
	s.changes.Forgotten = append(s.changes.Forgotten, *p)
}
