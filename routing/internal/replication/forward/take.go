package forward

import (
	"context"
	"sync"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
)

// Take leases messages. Its wait goes on through a failover.
func (m *Mailbox) Take(ctx context.Context, take actors.Take) ([]mailbox.Delivery, error) {
	return m.read(ctx, take.Room, m.request(protocol.Take, &protocol.Arguments{
		Max: take.Max, Wait: take.Wait, Lease: take.Lease, Holder: take.Holder, Who: take.Who, WholeGroups: take.WholeGroups,
	}))
}

// Peek shows messages without leasing them.
func (m *Mailbox) Peek(ctx context.Context, after mailbox.ID, limit int, room actors.Room) ([]mailbox.Delivery, error) {
	return m.read(ctx, room, m.request(protocol.Peek, &protocol.Arguments{Seq: after.Seq(), Max: limit}))
}

// Claim leases ready messages to a holder, for a move.
func (m *Mailbox) Claim(ctx context.Context, holder mailbox.Holder, after mailbox.ID, limit int) ([]mailbox.Delivery, error) {
	return m.read(ctx, nil, m.request(protocol.Claim, &protocol.Arguments{Holder: holder, Seq: after.Seq(), Max: max(limit, 1)}))
}

// ClaimID is Claim for one message.
func (m *Mailbox) ClaimID(ctx context.Context, holder mailbox.Holder, id mailbox.ID) (mailbox.Delivery, error) {
	missing := mailbox.ErrNoMessage.With("%s is not in %q", id, m.name)
	if m.session.client.ByID(id) != m {
		return mailbox.Delivery{}, missing
	}
	claimed, err := m.read(ctx, nil, m.request(protocol.Claim, &protocol.Arguments{Holder: holder, Seq: id.Seq()}))
	if err != nil {
		return mailbox.Delivery{}, err
	} else if len(claimed) == 0 {
		return mailbox.Delivery{}, missing
	}
	return claimed[0], nil
}

// latest passes replies to a goroutine that may be busy. A later one replaces a
// request for room, which was then an earlier leader's.
type latest struct {
	mu      sync.Mutex
	replies chan *protocol.Reply
	final   bool
}

func (l *latest) receive(reply *protocol.Reply) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.final {
		return
	}
	select {
	case <-l.replies:
	default:
	}
	l.final = reply.Room == 0
	l.replies <- reply
}

// read makes a request that returns messages. If ctx ends, any that were on their way go back uncounted.
func (m *Mailbox) read(ctx context.Context, room actors.Room, request *protocol.Request) ([]mailbox.Delivery, error) {
	s, inbox := m.session, &latest{replies: make(chan *protocol.Reply, 1)}
	number := s.start(request, request.Args.Wait > 0, inbox.receive)
	var err error
	for err == nil {
		select {
		case reply := <-inbox.replies:
			if reply.Room == 0 {
				return reply.Deliveries, reply.Error.Err()
			}
			if room != nil {
				err = room(reply.Room)
			}
			if err == nil {
				s.tell(reply.Session, &protocol.Request{Op: protocol.Proceed, Args: &protocol.Arguments{Call: number}})
			}
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
	}
	if s.forget(number) {
		s.tell(0, &protocol.Request{Op: protocol.Cancel, Args: &protocol.Arguments{Call: number}})
		return nil, err
	}
	reply := <-inbox.replies // the final one is on its way here
	for reply.Room > 0 {
		reply = <-inbox.replies
	}
	s.giveBack(reply.Deliveries)
	return nil, err
}
