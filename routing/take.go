package routing

import (
	"context"
	"errors"
	"maps"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/access"
	"github.com/lyra-mq/lyra/routing/internal/backpressure"
	"github.com/lyra-mq/lyra/routing/internal/handle"
)

// Take says what to take, and from which mailbox.
type Take struct {
	Mailbox string
	// Max is the most messages to take. Zero means one.
	Max int
	// Wait is how long to wait for a first message, up to actors.Forever.
	Wait time.Duration
	// Lease overrides the mailbox's.
	Lease *time.Duration
	// Held makes the leases last until the session closes instead.
	Held bool
	// Create declares the mailbox if this agent lacks it.
	Create bool
	// WholeGroups lets the take lease several messages of a group, in their order.
	WholeGroups bool
}

// Take leases messages. It returns none if none came within the wait. A caller
// that then fails to pass them on gives them to Return.
//
// Large messages keep some of the agent's memory for replies until the session
// closes, which suits a session that is one request. A connection calls TakeAndReserve.
func (s *Session) Take(ctx context.Context, take Take) ([]mailbox.Delivery, error) {
	return s.take(ctx, take, &s.reply)
}

// TakeAndReserve is Take with a reservation of its own. Whatever the outcome, call
// release: once the messages are written to the client, or dropped.
func (s *Session) TakeAndReserve(ctx context.Context, take Take) (_ []mailbox.Delivery, release func(), _ error) {
	reply := s.router.budget.Reply()
	deliveries, err := s.take(ctx, take, &reply)
	return deliveries, reply.Release, err
}

func (s *Session) take(ctx context.Context, take Take, reply *backpressure.Reply) ([]mailbox.Delivery, error) {
	if limit := s.router.config.Limits.BatchMessages; take.Max > limit {
		return nil, mailbox.ErrInvalid.With("a take gets at most %d messages (-max-batch-messages)", limit)
	}
	if err := s.checkSource(access.Consume, take.Mailbox); err != nil {
		return nil, err
	}
	m, err := s.router.mailboxes.ByName(take.Mailbox), error(nil)
	if m == nil && take.Create {
		m, _, err = s.declare(ctx, take.Mailbox, mailbox.Settings{}, nil)
	} else if m == nil {
		err = s.router.missing(take.Mailbox)
	}
	if err != nil {
		return nil, err
	}

	request := actors.Take{Max: take.Max, Wait: take.Wait, Lease: take.Lease, WholeGroups: take.WholeGroups, Who: s.who, Room: reply.Reserver(ctx)}
	if take.Held {
		request.Holder = s.holderID()
	}
	deliveries, err := m.Take(ctx, request)
	if errors.Is(err, actors.ErrRedirected) {
		if next := s.router.replication.ByName(take.Mailbox); next != nil {
			m = next
			deliveries, err = m.Take(ctx, request)
		}
	}
	switch {
	case !take.Held:
	case len(deliveries) > 0 && !s.hold(m):
		m.Return(deliveries)
		return nil, errClosed
	case len(deliveries) == 0 && isReplicated(m) && !s.hold(m): // Its leader remembers each holder until its release.
		m.Release(request.Holder, nil)
	}
	return deliveries, err
}

func (s *Session) holderID() mailbox.Holder {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.holder == 0 {
		s.holder = s.router.mailboxes.NewHolder()
	}
	return s.holder
}

// hold notes that Close must release leases in m, unless it is too late.
func (s *Session) hold(m handle.Mailbox) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed && !s.held[m] {
		if n := len(s.held); n&(n-1) == 0 { // at each doubling, so the cost is spread
			maps.DeleteFunc(s.held, func(m handle.Mailbox, _ bool) bool { return m.Gone() })
		}
		s.held = with(s.held, m)
	}
	return !s.closed
}

// Return puts back messages that this session took and could not pass on. Their
// deliveries are not counted.
func (s *Session) Return(deliveries []mailbox.Delivery) {
	for i, d := range deliveries {
		if m := s.router.mailboxes.ByID(d.ID); m != nil {
			m.Return(deliveries[i : i+1])
		}
	}
}

// Consume starts a consumer on a mailbox. The caller must close it.
func (s *Session) Consume(name string, consume actors.Consume) (*actors.Consumer, error) {
	m, err := s.source(access.Consume, name)
	if err != nil {
		return nil, err
	}
	consume.Who = s.who
	return m.Consume(consume)
}
