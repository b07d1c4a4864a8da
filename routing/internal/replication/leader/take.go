package leader

import (
	"context"
	"maps"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
)

// call is a request that reads messages, and so runs on a goroutine of its own.
type call struct {
	ctx     context.Context
	cancel  context.CancelFunc
	proceed chan struct{}
}

// read runs a request that returns messages. Before many bytes are read, the
// asking agent is given the time to find room for them, as a local take's caller is.
func (s *session) read(request *protocol.Request, read func(context.Context, actors.Room) ([]mailbox.Delivery, error)) {
	c := &call{proceed: make(chan struct{}, 1)}
	c.ctx, c.cancel = context.WithCancel(s.ctx)
	s.mu.Lock()
	s.calls[request.Number] = c
	s.mu.Unlock()
	go func() {
		defer c.cancel()
		deliveries, err := read(c.ctx, func(bytes int) error {
			s.answer(request, protocol.Reply{Room: bytes}, nil)
			select {
			case <-c.proceed:
			case <-c.ctx.Done():
			}
			return c.ctx.Err()
		})
		s.answer(request, protocol.Reply{Deliveries: deliveries}, err)
		s.mu.Lock()
		defer s.mu.Unlock()
		if delete(s.calls, request.Number); len(s.calls) == 0 {
			s.idle.Broadcast()
		}
	}()
}

func (s *session) cancelCalls() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.calls {
		c.cancel()
	}
}

// resume serves Proceed and Cancel.
func (s *session) resume(request *protocol.Request) {
	s.mu.Lock()
	c := s.calls[request.Args.Call]
	s.mu.Unlock()
	switch {
	case c == nil:
	case request.Op == protocol.Cancel:
		c.cancel()
	case len(c.proceed) == 0:
		c.proceed <- struct{}{}
	}
}

// holder returns this agent's name for another's holder, and notes that its leases must end with the session.
func (s *session) holder(m *actors.Mailbox, theirs mailbox.Holder) mailbox.Holder {
	if theirs == 0 {
		return 0
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	in := heldIn{theirs, m}
	holder := s.holders[in]
	if holder == 0 {
		if n := len(s.holders); n&(n-1) == 0 { // An abandoned mailbox gets no release. Looking at each doubling spreads the cost.
			maps.DeleteFunc(s.holders, func(in heldIn, _ mailbox.Holder) bool { return in.mailbox.Gone() })
		}
		if holder = s.leader.registry.NewHolder(); !s.ended { // otherwise its messages go back as they are sent
			s.holders[in] = holder
		}
	}
	return holder
}

// lease is read for a request that leases messages to its holder. If that is released
// meanwhile nothing would end those leases, so it gives them back and tries again.
func (s *session) lease(m *actors.Mailbox, request *protocol.Request, lease func(context.Context, actors.Room, mailbox.Holder) ([]mailbox.Delivery, error)) {
	holder := s.holder(m, request.Args.Holder)
	s.read(request, func(ctx context.Context, room actors.Room) ([]mailbox.Delivery, error) {
		for {
			deliveries, err := lease(ctx, room, holder)
			if len(deliveries) == 0 || ctx.Err() != nil {
				return deliveries, err
			}
			current := s.holder(m, request.Args.Holder)
			if current == holder {
				return deliveries, err
			}
			m.Return(deliveries)
			holder = current
		}
	})
}

func (s *session) take(m *actors.Mailbox, request *protocol.Request) {
	args := request.Args
	s.lease(m, request, func(ctx context.Context, room actors.Room, holder mailbox.Holder) ([]mailbox.Delivery, error) {
		return m.Take(ctx, actors.Take{
			Max: args.Max, Wait: args.Wait, Lease: args.Lease, Holder: holder, Who: args.Who, WholeGroups: args.WholeGroups, Room: room,
		})
	})
}

func (s *session) peek(m *actors.Mailbox, request *protocol.Request) {
	after := s.leader.storage.ID(m.Number(), request.Args.Seq)
	s.read(request, func(ctx context.Context, room actors.Room) ([]mailbox.Delivery, error) {
		return m.Peek(ctx, after, request.Args.Max, room)
	})
}

func (s *session) claim(m *actors.Mailbox, request *protocol.Request) {
	args := request.Args
	id := s.leader.storage.ID(m.Number(), args.Seq)
	s.lease(m, request, func(_ context.Context, _ actors.Room, holder mailbox.Holder) ([]mailbox.Delivery, error) {
		if args.Max > 0 {
			return m.Claim(holder, id, args.Max)
		}
		claimed, err := m.ClaimID(holder, id)
		if err != nil {
			return nil, err
		}
		return []mailbox.Delivery{claimed}, nil
	})
}

func (s *session) release(m *actors.Mailbox, request *protocol.Request) {
	in := heldIn{request.Args.Holder, m}
	s.mu.Lock()
	holder := s.holders[in]
	delete(s.holders, in)
	s.mu.Unlock()
	if request.Args.Uncounted {
		m.Withdraw(holder, s.done(request))
	} else {
		m.Release(holder, s.done(request))
	}
}
