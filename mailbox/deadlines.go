package mailbox

// expiryStep bounds the removals of one Advance, so that a huge backlog
// expires in writes of a sane size. NextDeadline then asks for another.
const expiryStep = 4096

// Advance does what has come due: delays end, leases are saved or run out,
// and old messages and idempotency keys expire.
func (s *State) Advance(now Time) {
	for s.nextDelayEnd() <= now {
		e := s.index.find(s.delays[0].seq)
		s.delays.pop()
		s.place(now, e, 0)
	}
	for s.nextLeaseWake() <= now {
		seq := s.leases.wakes[0].seq
		s.leases.wakes.pop()
		if e, l := s.index.find(seq), s.leases.bySeq[seq]; l.deadline > now {
			s.save(e, l.deadline)
		} else {
			s.totals.Timeouts++
			s.giveBack(now, e, failure{reason: leaseRanOut})
		}
	}
	for n := 0; n < expiryStep && s.nextExpiry() <= now; n++ {
		e := s.index.first(s.retained)
		if e == nil || e.seq() > s.runs.start() {
			break // The overdue message is in a run.
		}
		s.retained = e.seq() + 1
		if e.status != leased && e.status != exhausted && e.status != moving {
			s.expire(now, e)
		}
	}
	for n := 0; n < expiryStep && s.nextKeyExpiry() <= now; n++ {
		s.forgetOldestKey()
	}
}

func (s *State) expire(now Time, e *entry) {
	s.totals.Expired++
	s.remove(now, e)
}

// NextDeadline is when the State next has something to do unasked.
func (s *State) NextDeadline() Time {
	next := min(s.nextDelayEnd(), s.nextLeaseWake(), s.nextExpiry(), s.nextKeySweep(), s.deletionTime())
	if s.counts[exhausted] > 0 && !s.deadLetters.busy() {
		next = min(next, s.deadLetters.retryAt)
	}
	return next
}

func (s *State) nextDelayEnd() Time { return timeOf(s.delays.top(s.isDelayed)) }

func (s *State) nextLeaseWake() Time { return timeOf(s.leases.wakes.top(s.leases.wakesAt)) }

func timeOf(item ranked, ok bool) Time {
	if !ok {
		return Never
	}
	return Time(item.rank)
}

func (s *State) nextExpiry() Time {
	if s.settings.Retention == 0 {
		return Never
	}
	if at := s.firstPutFrom(s.retained); at != Never {
		return at.Add(s.settings.Retention)
	}
	return Never
}

// firstPutFrom is when the first synced message at or after seq was put, or Never.
// No run may be before seq.
func (s *State) firstPutFrom(seq uint64) Time {
	switch e := s.index.first(seq); {
	case e != nil && e.synced() && e.seq() < s.runs.start():
		return e.at
	case len(s.runs.all) > 0:
		return s.runs.all[0].At
	}
	return Never
}
