package leader

import (
	"sync"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
)

// inlineBytes is the Size up to which a message is sent with its delivery. The
// other agent fetches a larger one a piece at a time, as it writes it to its client.
const inlineBytes = 256 << 10

// consumer is another agent's consumer.
type consumer struct {
	actual *actors.Consumer

	mu sync.Mutex
	// sent has the leases in each parcel that the agent has not said it has. They go back uncounted if it closes first.
	sent     [][]mailbox.Delivery
	received uint64 // the parcels before those
	unsent   []mailbox.Delivery
}

func (s *session) consume(m *actors.Mailbox, request *protocol.Request) {
	k := new(consumer)
	k.actual = m.Consume(actors.Consume{
		Prefetch: request.Args.Max, Who: request.Args.Who, Held: request.Args.Deliveries,
		Deliver: func(p actors.Parcel) {
			k.note(p.Deliveries)
			s.answer(request, protocol.Reply{Deliveries: p.Deliveries, Parcel: p.Forward()}, nil)
		},
		Ended: func(err error) {
			s.takeConsumer(request.Number)
			if err != nil {
				s.done(request)(err)
			}
		},
		Unsent: k.takeUnsent,
	})
	s.mu.Lock()
	ended := s.ended
	if !ended {
		s.consumers[request.Number] = k
	}
	s.mu.Unlock()
	if ended {
		k.actual.Withdraw(nil)
	}
}

// note remembers the leases of a parcel, and takes its large messages out.
func (k *consumer) note(deliveries []mailbox.Delivery) {
	leases := make([]mailbox.Delivery, len(deliveries))
	for i, d := range deliveries {
		if leases[i] = (mailbox.Delivery{ID: d.ID, Deliveries: d.Deliveries, Token: d.Token}); d.Message != nil && d.Size() > inlineBytes {
			deliveries[i].Message = nil
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.sent = append(k.sent, leases)
}

// acknowledge forgets the parcels that the agent has, and adds to what must go back.
func (k *consumer) acknowledge(parcels uint64, unsent []mailbox.Delivery) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for ; k.received < parcels && len(k.sent) > 0; k.received++ {
		k.sent[0] = nil
		k.sent = k.sent[1:]
	}
	k.unsent = append(k.unsent, unsent...)
}

func (k *consumer) takeUnsent() []actors.Parcel {
	k.mu.Lock()
	defer k.mu.Unlock()
	parcels := []actors.Parcel{{Deliveries: k.unsent}}
	for _, leases := range k.sent {
		parcels = append(parcels, actors.Parcel{Deliveries: leases})
	}
	k.sent, k.unsent = nil, nil
	return parcels
}

func (s *session) takeConsumer(number uint64) *consumer {
	s.mu.Lock()
	defer s.mu.Unlock()
	k := s.consumers[number]
	delete(s.consumers, number)
	return k
}

func (s *session) refill(request *protocol.Request) {
	s.mu.Lock()
	k := s.consumers[request.Args.Call]
	s.mu.Unlock()
	if k != nil {
		k.acknowledge(request.Args.Parcels, nil)
		k.actual.Refill(request.Args.Bytes)
	}
}

func (s *session) closeConsumer(request *protocol.Request) {
	args, done := request.Args, s.done(request)
	k := s.takeConsumer(args.Call)
	if k == nil { // it was an earlier session's, or has ended by itself
		done(nil)
		return
	}
	if k.acknowledge(args.Parcels, args.Deliveries); args.Uncounted {
		k.actual.Withdraw(done)
	} else {
		k.actual.Close(done)
	}
}

// fetch reads a message's head, which is piece 0, or a later piece of its body.
func (s *session) fetch(m *actors.Mailbox, request *protocol.Request) {
	go func() {
		id := s.leader.storage.ID(m.Number(), request.Args.Seq)
		head, piece, following, err := m.ReadPiece(id, request.Args.Piece)
		reply := protocol.Reply{Results: &protocol.Results{Data: piece, Count: following}}
		if request.Args.Piece == 0 && err == nil {
			reply.Deliveries = protocol.Deliveries{{ID: id, Message: head}}
		}
		s.answer(request, reply, err)
	}()
}
