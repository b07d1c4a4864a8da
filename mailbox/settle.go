package mailbox

import (
	"cmp"
	"time"
	"unicode/utf8"
)

// Verb is what a Settlement does.
type Verb uint8

// The verbs. All but Remove and RemoveUnleased need the message to be leased.
const (
	// Ack removes the message.
	Ack Verb = iota
	// Nack puts the message back in its old place, after a delay of For.
	Nack
	// Extend moves the deadline to For from now. A lease with a Holder has no
	// deadline, and stays as it is.
	Extend
	// Return puts back a message that never reached its consumer, and does not
	// count the delivery.
	Return
	// Remove removes the message, leased or not.
	Remove
	// RemoveUnleased removes the message unless it is leased. With a Token, it
	// also removes a message whose current lease is that token's.
	RemoveUnleased
)

// Settlement is a request to ack, nack, extend, return or remove one message.
type Settlement struct {
	ID   ID
	Verb Verb
	For  time.Duration
	// Delivery, unless zero, must be the number of the current delivery, so that
	// a worker whose lease ran out cannot disturb its successor.
	Delivery int
	// Token, unless zero, must be the current lease's. It does what Delivery does,
	// but holds through crashes too, after which a delivery's number can repeat.
	Token uint64
	// Reason says why a Nack gives the message back. If that makes a dead letter,
	// it becomes the ErrorHeader. It is UTF-8 of at most MaxReasonBytes.
	Reason string
	// SpareClaimed leaves a message alone that has been claimed for a move, unless Token
	// names that claim. Its copy may be on its way, and would outlast an ack or a removal.
	SpareClaimed bool
}

// MaxReasonBytes bounds Settlement.Reason.
const MaxReasonBytes = 1024

// check reports why a Settlement cannot apply to an entry, which may be nil.
func (s *State) check(how Settlement, e *entry) error {
	switch {
	case len(how.Reason) > MaxReasonBytes:
		return ErrInvalid.With("reason is %d bytes long; the limit is %d", len(how.Reason), MaxReasonBytes)
	case !utf8.ValidString(how.Reason):
		return ErrInvalid.With("reason is not UTF-8")
	case e == nil || e.status == unsynced:
		return s.errAbsent(how.ID)
	case e.status == moving && how.Verb >= Remove: // Its copy may outlast it.
		return ErrUnavailable.With("%s is moving to the dead-letter mailbox; try again", how.ID)
	case how.SpareClaimed && how.Token == 0 && s.leases.bySeq[e.seq()].claimed:
		if how.Verb >= Remove {
			return ErrUnavailable.With("%s is being redriven; try again", how.ID)
		}
		return ErrStale.With("the lease of %s has ended, and it is being redriven", how.ID)
	case how.Delivery != 0 && (how.Delivery != int(e.deliveries) || e.status != leased):
		return ErrStale.With("delivery %d of %s is not the current one", how.Delivery, how.ID)
	case how.Verb == RemoveUnleased && e.status != leased:
		return nil
	case how.Token != 0 && how.Token != s.leases.bySeq[e.seq()].token:
		return ErrStale.With("the lease of this receipt for %s has ended", how.ID)
	case how.Verb == RemoveUnleased && how.Token == 0:
		return ErrNoMessage.With("%s is leased", how.ID)
	case how.Verb < Remove && e.status != leased:
		return ErrNoMessage.With("%s is not leased", how.ID)
	}
	return nil
}

// Settle applies a Settlement. Of the ID it reads only the sequence number.
func (s *State) Settle(now Time, how Settlement) error {
	seq := how.ID.Seq()
	e := s.index.find(seq)
	if err := s.check(how, e); err != nil {
		return err
	}
	switch how.Verb {
	case Ack, Remove, RemoveUnleased:
		if !s.leases.bySeq[seq].claimed {
			s.totals.Acks++
		}
		s.pauseGroup(seq)
		s.remove(now, e)
	case Nack:
		s.totals.Nacks++
		s.giveBack(now, e, failure{reason: cmp.Or(how.Reason, nackedBare), delay: how.For})
	case Extend:
		if s.leases.bySeq[seq].holding == nil {
			s.save(e, now.Add(how.For))
		}
	case Return:
		s.undeliver(now, e)
	}
	return nil
}
