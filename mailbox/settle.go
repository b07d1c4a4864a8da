package mailbox

import "time"

// Verb is what a Settlement does.
type Verb uint8

// The verbs. All but Remove need the message to be leased.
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
	// RemoveUnleased removes the message unless it is leased.
	RemoveUnleased
)

// Settlement is a consumer's word on one message.
type Settlement struct {
	ID   ID
	Verb Verb
	For  time.Duration
	// Delivery, unless zero, must be the number of the current delivery, so that
	// a worker whose lease ran out cannot disturb its successor.
	Delivery int
}

// Settle applies a Settlement. Of the ID it reads only the sequence number.
func (s *State) Settle(now Time, how Settlement) error {
	seq := how.ID.Seq()
	e := s.index.find(seq)
	switch {
	case e == nil || e.status == unsynced:
		return ErrNoMessage.With("%s", how.ID)
	case e.status == moving && how.Verb >= Remove: // its copy may outlast it
		return ErrUnavailable.With("%s is moving to the dead-letter mailbox; try again", how.ID)
	case how.Delivery != 0 && (how.Delivery != int(e.deliveries) || e.status != leased):
		return ErrStale.With("delivery %d of %s is not the current one", how.Delivery, how.ID)
	case how.Verb == RemoveUnleased && e.status == leased:
		return ErrNoMessage.With("%s is leased", how.ID)
	case how.Verb < Remove && e.status != leased:
		return ErrNoMessage.With("%s is not leased", how.ID)
	}
	switch how.Verb {
	case Ack, Remove, RemoveUnleased:
		s.totals.Acks++
		s.remove(now, e)
	case Nack:
		s.totals.Nacks++
		s.giveBack(now, e, how.For)
	case Extend:
		if s.leases.bySeq[seq].holding == nil {
			s.save(e, now.Add(how.For))
		}
	case Return:
		s.undeliver(now, e)
	}
	return nil
}

func (s *State) undeliver(now Time, e *entry) {
	e.deliveries--
	if s.leases.bySeq[e.seq()].saved {
		s.mark(e, 0)
	}
	s.endLease(now, e.seq())
	s.requeue(now, e, 0)
}
