package mailbox

import "cmp"

// View is what the State knows about one message.
type View struct {
	Seq        uint64
	Deliveries int
	Phase      Phase
	Size       uint32
	At         Time
	// Due is the end of the latest nack's delay, or 0.
	Due Time
	// Deadline is Never unless the message has a lease that runs out.
	Deadline Time
	// FirstDelivered is when the first delivery began, or 0.
	FirstDelivered Time
	// Token names the lease that has just been granted. It is 0 in a peek.
	Token uint64
	// Last says that the lease which has just been granted is the message's last.
	Last bool
	// Reason says how the last delivery of a dead letter failed.
	Reason string
}

func (s *State) view(e *entry) View { return s.viewWith(e, s.leases.bySeq[e.seq()]) }

// viewWith is view for a caller that has the message's lease, which is zero if there is none.
func (s *State) viewWith(e *entry, l lease) View {
	h := s.histories[e.seq()]
	v := View{
		Seq: e.seq(), Deliveries: int(e.deliveries), Phase: Delayed, Size: e.size, At: e.at,
		Due: h.due, Deadline: Never, FirstDelivered: cmp.Or(h.firstDelivered, l.started),
	}
	if e.ready() {
		v.Phase = Ready
	} else if e.status == leased {
		v.Phase, v.Deadline = Leased, l.deadline
	}
	return v
}

// Peek returns messages by order of arrival, starting after a sequence number.
// Like a take, it stops early when they are large.
func (s *State) Peek(after uint64, limit int) []View {
	var views []View
	for e := range s.batchAfter(after, limit, (*entry).synced) {
		views = append(views, s.view(e))
	}
	return views
}

// Totals count events since the mailbox was loaded.
type Totals struct {
	Puts, Takes, Acks, Nacks uint64
	Redeliveries             uint64
	// Timeouts are leases that ran out; Expired are messages that retention removed.
	Timeouts, Expired uint64
	DeadLetters       uint64
}

// Add adds other to t.
func (t *Totals) Add(other Totals) {
	t.Puts += other.Puts
	t.Takes += other.Takes
	t.Acks += other.Acks
	t.Nacks += other.Nacks
	t.Redeliveries += other.Redeliveries
	t.Timeouts += other.Timeouts
	t.Expired += other.Expired
	t.DeadLetters += other.DeadLetters
}

// Counts is how much a mailbox holds, and has handled.
type Counts struct {
	// Ready includes messages that wait for their turn in a group.
	// Delayed includes messages that wait for space in the dead-letter mailbox.
	Ready, Leased, Delayed int
	// Waiters includes Consumers.
	Waiters, Consumers int
	// Bytes is the Size of all messages.
	Bytes  int64
	Totals Totals
}

// Messages is the number of messages in any phase.
func (c Counts) Messages() int { return c.Ready + c.Leased + c.Delayed }

// Summary is the State in figures. A time that does not apply is Never.
type Summary struct {
	Counts
	OldestPut, NextDue Time
}

// Summary returns the current figures, in constant time.
func (s *State) Summary() Summary {
	return Summary{
		Counts: Counts{
			Ready:     s.deliverable() + s.counts[blocked],
			Leased:    s.counts[leased],
			Delayed:   s.counts[delayed] + s.counts[exhausted] + s.counts[moving],
			Waiters:   s.waiters.count,
			Consumers: s.waiters.consumers,
			Bytes:     s.bytes,
			Totals:    s.totals,
		},
		OldestPut: s.firstPutFrom(0),
		NextDue:   s.nextDelayEnd(),
	}
}
