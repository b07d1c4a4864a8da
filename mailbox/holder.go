package mailbox

// Holder names a connection or a consumer, whose leases have no deadline and
// last until Release. Zero is nobody.
type Holder uint64

// holding is what one Holder has in the mailbox.
type holding struct {
	holder   Holder
	count    int
	seqs     heap // of its leases
	consumer *Waiter
	// isolated says that its one lease is of a message that needsIsolation, so
	// it gets no other until that lease ends.
	isolated bool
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

func (s *State) heldBy(h *holding) func(ranked) bool {
	return func(item ranked) bool { return s.leases.bySeq[item.seq].holding == h }
}

// Release ends a holder: its consumer leaves, and its leases end as by a nack.
//
// A holder that ends with several messages does not say which of them, if any,
// brought it down. So that makes no dead letter: a last delivery is then not
// counted, and is made again to a holder that has nothing else.
func (s *State) Release(now Time, holder Holder) {
	h := s.leases.holdings[holder]
	several := h != nil && h.count > 1
	s.endHolding(now, h, func(e *entry) {
		if s.leases.bySeq[e.seq()].claimed {
			s.undeliver(now, e)
			return
		}
		if several && s.outOfDeliveries(e) {
			e.deliveries--
		}
		s.giveBack(now, e, failure{reason: holderEnded, interrupted: true})
	})
}

// ReturnAll is Release for a holder that the agent itself is ending. Its leases
// end as by Return, so no delivery is counted. It returns them as they were.
func (s *State) ReturnAll(now Time, holder Holder) (ended []View) {
	s.endHolding(now, s.leases.holdings[holder], func(e *entry) {
		view := s.view(e)
		view.Token = s.leases.bySeq[e.seq()].token
		ended = append(ended, view)
		s.undeliver(now, e)
	})
	return ended
}

// Resume gives a holder, which is not zero, a lease that was granted before, under the same token,
// and reports whether it could. The lease may have ended uncounted, as with a change
// of leader, or may still be an earlier holder's. It cannot be resumed if another
// delivery has been counted since, or if it is no longer the message's turn in its group.
func (s *State) Resume(now Time, holder Holder, d Delivery) bool {
	e := s.index.find(d.ID.Seq())
	switch {
	case e == nil:
		return false
	case s.takeOver(now, holder, e, d.Token):
	case (e.status == fresh || e.status == queued) && int(e.deliveries) == d.Deliveries-1:
		l := s.newLease(now, &Waiter{Holder: holder})
		l.token, l.holding.isolated = d.Token, l.holding.isolated || s.needsIsolation(e)
		s.deliver(e, l)
	default:
		return false
	}
	s.waiters.review(s.leases.holdings[holder].consumer)
	return true
}

// Reclaim is ClaimID for a message that was claimed before. That claim may have ended, or may still be an earlier holder's.
func (s *State) Reclaim(now Time, holder Holder, d Delivery) error {
	if e := s.index.find(d.ID.Seq()); e != nil && s.takeOver(now, holder, e, d.Token) {
		return nil
	}
	_, err := s.ClaimID(now, holder, d.ID)
	return err
}

// takeOver reports whether some holder has a message's lease under a token, and if so passes it to this one.
func (s *State) takeOver(now Time, holder Holder, e *entry, token uint64) bool {
	if l := s.leases.bySeq[e.seq()]; l.holding == nil || l.token != token {
		return false
	}
	l := s.endLease(now, e.seq())
	l.holding = s.leases.holdingOf(holder)
	s.startLease(e, l)
	return true
}

// endHolding cancels the consumer of a holding, which may be nil, and calls end
// for each of its messages in order of arrival. end must end the lease.
func (s *State) endHolding(now Time, h *holding, end func(*entry)) {
	if h == nil {
		return
	}
	if h.consumer != nil {
		s.Cancel(now, h.consumer)
	}
	for h.count > 0 {
		item, _ := h.seqs.top(s.heldBy(h))
		end(s.index.find(item.seq))
	}
}

// needsIsolation reports whether a ready message may go only to a holder that
// has nothing else: its previous holder ended, and this is its last delivery.
// If this holder ends too, the message is the only one to blame.
func (s *State) needsIsolation(e *entry) bool {
	limit := s.settings.MaxDeliveries
	return limit > 0 && int(e.deliveries) >= limit-1 && s.histories[e.seq()].interrupted
}

// mayLease reports whether isolation allows a waiter to have a message now.
func (s *State) mayLease(w *Waiter, e *entry) bool {
	h := w.holding
	if h == nil {
		h = s.leases.holdings[w.Holder]
	}
	return h == nil || h.count == 0 || !h.isolated && !s.needsIsolation(e)
}

// Claim leases ready messages to a holder by order of arrival, starting after
// a sequence number. It is for moving messages, so it ignores waiters, a pause
// and groups, and its leases count in the Totals as neither takes nor acks.
func (s *State) Claim(now Time, holder Holder, after uint64, limit int) []View {
	var views []View
	for e := range s.batchAfter(after, limit, (*entry).ready) {
		views = append(views, s.claim(now, holder, e))
	}
	return views
}

// ClaimID is Claim for one message. The error is ErrInUse if it is not ready.
func (s *State) ClaimID(now Time, holder Holder, id ID) (View, error) {
	e := s.index.find(id.Seq())
	if e == nil || e.status == unsynced {
		return View{}, s.errAbsent(id)
	}
	if !e.ready() {
		return View{}, ErrInUse.With("%s is %s", id, s.view(e).Phase)
	}
	return s.claim(now, holder, e), nil
}

func (s *State) claim(now Time, holder Holder, e *entry) View {
	l := s.newLease(now, &Waiter{Holder: holder})
	l.claimed = true
	return s.deliver(e, l)
}
