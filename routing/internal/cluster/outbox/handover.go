package outbox

import (
	"github.com/lyra-mq/lyra/routing/internal/cluster/membership"
	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
)

// An outbox for a name that has become replicated goes on shipping to its agent while
// that is alive, and so stays behind the messages which that agent is handing over.
// Otherwise it is handed over from here: its shipments go to the replicated mailbox,
// with the same positions, so that a batch which that has from the other agent is not stored twice.

// HandOver says that a name is replicated.
func (s *Set) HandOver(name string) {
	s.mu.Lock()
	couriers := make([]*courier, 0, len(s.couriers))
	for _, k := range s.couriers {
		couriers = append(couriers, k)
	}
	s.mu.Unlock()
	for _, k := range couriers {
		away := s.Node.Peer(k.agent).State != membership.Alive
		k.mu.Lock()
		if o := k.outboxes[name]; o != nil && away {
			k.handOverIfReplicated(o)
		}
		k.mu.Unlock()
	}
}

// replicated returns the replicated mailbox of a name, or nil.
func (s *Set) replicated(name string) Destination {
	if s.Replicated == nil {
		return nil
	}
	return s.Replicated(name)
}

// handOverIfReplicated reports whether an outbox's name is replicated, and if so has it handed over. It needs the courier locked.
func (k *courier) handOverIfReplicated(o *outbox) bool {
	if k.replicated(o.target) == nil {
		return false
	}
	if k.handing == nil {
		k.handing = map[*outbox]bool{}
	}
	k.handing[o] = true
	k.wakeUp()
	return true
}

// handsOver reports whether an outbox is being handed over, and has it be if its name is replicated.
func (k *courier) handsOver(o *outbox) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.handing[o] && k.replicated(o.target) != nil || k.handOverIfReplicated(o)
}

// handOver gives a turn to each outbox that is being handed over, whatever the state of the agent.
func (k *courier) handOver() {
	k.mu.Lock()
	var outboxes []*outbox
	for o := range k.handing {
		if k.outboxes[o.target] != o || k.replicated(o.target) == nil {
			delete(k.handing, o)
		} else if len(o.inFlight) == 0 {
			outboxes = append(outboxes, o)
		}
	}
	k.mu.Unlock()
	for _, o := range outboxes {
		k.turn(o)
	}
}

// successor returns the mailbox to which an outbox is being handed over, or nil.
func (k *courier) successor(o *outbox) Destination {
	k.mu.Lock()
	defer k.mu.Unlock()
	if !k.handing[o] {
		return nil
	}
	return k.replicated(o.target)
}

// markHandedOver has an outbox go on to its successor after a crash too. Its agent
// may be back by then, and would store in its local mailbox what the successor has already.
func (k *courier) markHandedOver(o *outbox) error {
	if o.handedOver {
		return nil
	}
	return k.setMarks(o, marks{skipped: o.skipped, handedOver: true})
}

// send passes a shipment to the outbox's successor, or if that is nil to the other agent.
func (k *courier) send(successor Destination, shipment *wire.Shipment) {
	if successor != nil {
		k.storeIn(successor, k.Node.Self().Identity, shipment, k.takeResult)
	} else {
		k.Node.Send(k.peer, &wire.Envelope{Shipment: shipment})
	}
}
