package outbox

import (
	"errors"
	"math"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
	"github.com/lyra-mq/lyra/routing/internal/countdown"
)

// Receive stores a shipment, and answers once all of it is synced or refused.
// The mailbox stores each batch with its position, and takes none out of turn,
// so a batch is stored once and in order however often it is sent.
func (s *Set) Receive(from wire.Member, shipment *wire.Shipment) {
	s.store(from.Identity, shipment, func(r *wire.Result) { s.Node.Reply(from, &wire.Envelope{Result: r}) })
}

func (s *Set) store(sender string, shipment *wire.Shipment, answer func(*wire.Result)) {
	name := s.Node.Self().Name
	m := s.Find(shipment.Mailbox)
	if m == nil || mailbox.IsReserved(shipment.Mailbox) {
		answer(&wire.Result{Serial: shipment.Serial, Refusal: mailbox.ErrNoMailbox.With("%q is not declared on agent %q", shipment.Mailbox, name)})
		return
	}
	s.storeIn(m, sender, shipment, answer)
}

func (s *Set) storeIn(m Destination, sender string, shipment *wire.Shipment, answer func(*wire.Result)) {
	name := s.Node.Self().Name
	arrivals, err := parseBatches(shipment.Batches)
	outcomes := make([]outcome, len(arrivals), len(arrivals)+1)
	if err != nil { // Sending it again would not help, so the refusal is final.
		outcomes = append(outcomes, outcome{err: mailbox.ErrInvalid.With("agent %q cannot read the message, which may need a later release: %v", name, err)})
	}
	finishOne := countdown.New(len(arrivals)+1, func() { // the puts, and this call
		r := resultOf(shipment.Serial, outcomes)
		s.received.Add(uint64(len(r.IDs) / idLen))
		answer(r)
	})
	defer finishOne()

	after := shipment.After
	for i, a := range arrivals {
		size := len(a.messages)
		done := func(ids []mailbox.ID, err error) {
			outcomes[i] = outcome{size, ids, err}
			finishOne()
		}
		if _, err := s.Limits.CheckBatch(a.messages); err != nil { // This agent's may be lower.
			refuseUnlessStored(m, sender, shipment.Stream, a.position, err, done)
		} else {
			put := putOf(a.messages, a.transit)
			put.Sender, put.From = sender, &actors.Position{Stream: shipment.Stream, After: after, Last: a.position}
			m.Put(put, done)
		}
		after = a.position
	}
}

// refuseUnlessStored refuses a batch, unless it was stored before the limits were lowered.
// It asks with a put that is never in turn, and so changes nothing.
func refuseUnlessStored(m Destination, sender, stream string, position uint64, refusal error, done func([]mailbox.ID, error)) {
	probe := actors.Put{Sender: sender, From: &actors.Position{Stream: stream, After: math.MaxUint64, Last: position}}
	m.Put(probe, func(_ []mailbox.ID, err error) {
		if errors.Is(err, actors.ErrOutOfTurn) {
			err = refusal
		}
		done(nil, err)
	})
}

// outcome is what became of one batch of a shipment.
type outcome struct {
	messages int
	ids      []mailbox.ID
	err      error
}

// resultOf reports the outcomes up to the first refusal.
func resultOf(serial uint64, outcomes []outcome) *wire.Result {
	r := &wire.Result{Serial: serial, IDs: make([]byte, 0, len(outcomes)*idLen)}
	for i, o := range outcomes {
		if errors.Is(o.err, actors.ErrStoredBefore) {
			r.Fresh = append(r.Fresh, 0)
			continue
		}
		if o.err != nil {
			if r.Refusal, _ = errors.AsType[*mailbox.Error](o.err); r.Refusal == nil {
				r.Refusal = mailbox.ErrUnavailable.With("%v", o.err)
			}
			break
		}
		r.Fresh = append(r.Fresh, 1)
		for _, id := range o.ids {
			r.IDs = append(r.IDs, id[:]...)
		}
		if len(o.ids) != o.messages {
			if r.Counts == nil {
				r.Counts = map[int]int{}
			}
			r.Counts[i] = len(o.ids)
		}
	}
	return r
}
