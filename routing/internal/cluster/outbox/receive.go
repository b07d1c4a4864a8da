package outbox

import (
	"errors"
	"sync/atomic"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
)

// Receive stores a shipment, and answers once all of it is synced or refused.
// The mailbox stores each batch with its position, and takes none out of turn,
// so a batch is stored once and in order however often it is sent.
func (s *Set) Receive(from wire.Member, shipment *wire.Shipment) {
	arrivals, err := parseBatches(shipment.Batches)
	m := s.Find(shipment.Mailbox)
	if m == nil || mailbox.IsSystem(shipment.Mailbox) && shipment.Mailbox != mailbox.Default {
		err = mailbox.ErrNoMailbox.With("%q is not declared on agent %q", shipment.Mailbox, s.Node.Self().Name)
	}
	in := &incoming{set: s, from: from, serial: shipment.Serial}
	if err != nil {
		in.outcomes = []outcome{{err: err}}
		in.answer()
		return
	}

	in.outcomes = make([]outcome, len(arrivals))
	in.missing.Store(int64(len(arrivals)))
	after := shipment.After
	for i, a := range arrivals {
		done := func(ids []mailbox.ID, err error) {
			if in.outcomes[i] = (outcome{ids, err}); in.missing.Add(-1) == 0 {
				in.answer()
			}
		}
		if _, err := s.Limits.CheckBatch(a.messages); err != nil { // this agent's may be lower
			done(nil, err)
		} else {
			from := &actors.Position{Stream: shipment.Stream, After: after, Last: a.position}
			m.Put(actors.Put{Messages: a.messages, SkipDuplicates: !a.transit.RefuseDuplicates, From: from}, done)
		}
		after = a.position
	}
}

// incoming is a shipment that is being stored.
type incoming struct {
	set      *Set
	from     wire.Member
	serial   uint64
	outcomes []outcome
	missing  atomic.Int64
}

type outcome struct {
	ids []mailbox.ID
	err error
}

func (in *incoming) answer() {
	r := &wire.Result{Serial: in.serial, IDs: make([]byte, 0, len(in.outcomes)*len(mailbox.ID{}))}
	for _, o := range in.outcomes {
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
	}
	in.set.received.Add(uint64(len(r.IDs) / len(mailbox.ID{})))
	in.set.Node.Reply(in.from, &wire.Envelope{Result: r})
}
