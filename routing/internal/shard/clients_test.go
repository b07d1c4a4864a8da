package shard

import (
	"fmt"
	"math/bits"
	"slices"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"
)

// messages is a set of messages, one bit for each.
type messages uint64

const maxMessages = 64

func (m messages) first() int { return bits.TrailingZeros64(uint64(m)) }

// operation is a put or an ack of one message.
type operation struct {
	ack     bool
	message int
}

func (o operation) String() string {
	if o.ack {
		return fmt.Sprint("ack ", o.message)
	}
	return fmt.Sprint("put ", o.message)
}

func (o operation) encode() []byte {
	if o.ack {
		return []byte{'a', byte(o.message)}
	}
	return []byte{'p', byte(o.message)}
}

func parseOperation(data []byte) operation { return operation{data[0] == 'a', int(data[1])} }

// records is a mailbox: the outcome of a number of operations.
type records struct {
	put, acked messages
	operations int
}

// add reports whether an operation is new.
func (r *records) add(o operation) bool {
	set := &r.put
	if o.ack {
		set = &r.acked
	}
	old := *set
	*set |= 1 << o.message
	return *set != old
}

// service is a leader's memory of the mailbox, which it loads from its disk as a mailbox's actor does.
type service struct {
	term  uint64
	lease *Lease
	// proposed includes what is not committed. It is how the leader knows a repeated request.
	proposed records
	// revealed is the puts that are committed.
	revealed messages
}

// clients is the users of the mailbox, and what they know.
type clients struct {
	// asked is all that they have asked for, and confirmed what has been answered.
	asked, confirmed records
	// busy is the chance of a new request at each turn.
	busy float64
	// open is the operations without an answer. They are sent again, to anyone who claims to lead.
	open []operation
	// applied is the order in which the first holder to get there applied the operations.
	applied []operation
}

// load makes one request, has every leader answer a take, and plans the next.
func (w *world) load() {
	w.after(w.upTo(pick(w, 2*time.Millisecond, 200*time.Millisecond)), w.load)
	w.readEverywhere()
	fresh := operation{message: (^w.asked.put).first()}
	if unacked := w.confirmed.put &^ w.asked.acked; unacked != 0 && w.chance(0.45) {
		fresh = operation{true, unacked.first()}
	}
	if !w.calm && len(w.open) < 4 && fresh.message < maxMessages && w.chance(w.busy) {
		w.asked.add(fresh)
		w.open = append(w.open, fresh)
	}
	for _, h := range w.holders {
		if h.serving != nil && w.chance(0.8) {
			for _, o := range slices.Clone(w.open) {
				w.write(h, o)
			}
		}
	}
}

func (w *world) write(h *simHolder, o operation) {
	s := h.serving
	if s == nil || o.ack && s.revealed&(1<<o.message) == 0 || w.now < h.pausedUntil {
		return
	}
	var data []byte
	if s.proposed.add(o) {
		data = o.encode()
	} else {
		w.tally["repeated writes"]++
	}
	h.input(func() {
		h.replica.Propose(s.term, data, func(err error) {
			if w.checkRefusal(h, s, err); err == nil {
				s.revealed |= 1 << o.message
				w.confirm(o)
			}
		})
	})
}

// checkRefusal requires that a host hears of the end of a leadership before any request fails
// for it. That is how it knows to leave the request to the next leader, and not to fail the client.
func (w *world) checkRefusal(h *simHolder, s *service, err error) {
	if err != nil && h.serving == s {
		w.fail(errContract, "%d says %q before StopLeading", h.id, err)
	}
}

func (w *world) confirm(o operation) {
	if !w.confirmed.add(o) {
		return
	}
	if w.note("%v is confirmed", o); o.ack {
		w.tally["confirmed acks"]++
	} else {
		w.tally["confirmed puts"]++
	}
	w.open = slices.DeleteFunc(w.open, func(other operation) bool { return other == o })
	w.after(0, w.readEverywhere)
}

// confirmEntries is the defect noMajority.
func (w *world) confirmEntries(entries []*pb.Entry) {
	for _, e := range entries {
		if e.GetType() == pb.EntryNormal && len(e.GetData()) > 0 {
			o := parseOperation(e.GetData())
			w.leader().serving.revealed |= 1 << o.message
			w.confirm(o)
		}
	}
}

// readEverywhere asks everyone who claims to lead for the mailbox's messages. Paused
// holders answer too, since takes are served by other goroutines than the Replica's.
func (w *world) readEverywhere() {
	for _, h := range w.holders {
		s := h.serving
		if s == nil {
			continue
		}
		shown, confirmed, kept := s.revealed&^s.proposed.acked, w.confirmed, w.confirmed.put&^w.asked.acked
		check := func(how string) {
			w.tally[how]++
			if back := shown & confirmed.acked; back != 0 {
				w.fail(errReturned, "%d shows %d in term %d", h.id, back.first(), s.term)
			}
			// A leader that skips the check of its lease also misses later puts, which are not lost for that.
			if missing := kept &^ shown; missing != 0 && w.defect != noLeaseCheck {
				w.fail(errLost, "%d lacks %d in term %d", h.id, missing.first(), s.term)
			}
		}
		if s.lease.Valid(h.clock()) || w.defect == noLeaseCheck {
			check("reads under a lease")
			continue
		}
		h.input(func() {
			h.replica.Confirm(h.clock(), s.term, func(err error) {
				if w.checkRefusal(h, s, err); err == nil {
					check("reads after a round trip")
				} else {
					w.tally["reads refused"]++
				}
			})
		})
	}
}

// apply adds a committed operation to one holder's records.
func (w *world) apply(r *records, o operation) {
	if r.operations == len(w.applied) {
		w.applied = append(w.applied, o)
	}
	if first := w.applied[r.operations]; first != o {
		w.fail(errDiverged, "operation %d is both %v and %v", r.operations, first, o)
	}
	if r.operations++; !r.add(o) {
		w.fail(errTwice, "%v", o)
	}
}

// checkCopies compares the disks with what the clients know, once every request has its answer.
func (w *world) checkCopies() {
	for _, h := range w.target {
		switch r := h.disk().records; {
		case w.confirmed.put&^r.put != 0:
			w.fail(errLost, "the disk of %d lacks %d", h.id, (w.confirmed.put &^ r.put).first())
		case w.confirmed.acked&^r.acked != 0:
			w.fail(errReturned, "the disk of %d has %d", h.id, (w.confirmed.acked &^ r.acked).first())
		case r != records{w.confirmed.put, w.confirmed.acked, len(w.applied)}:
			w.fail(errDiverged, "%d has %+v, and the clients know of %+v", h.id, r, w.confirmed)
		}
	}
}
