package routing

import (
	"context"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/access"
	"github.com/lyra-mq/lyra/routing/internal/backpressure"
)

// Stats returns a mailbox's settings and figures.
func (s *Session) Stats(name string) (actors.Stats, error) {
	m, err := s.find(access.See, name)
	if err != nil {
		return actors.Stats{}, err
	}
	return m.Stats(context.Background())
}

// Settings returns a mailbox's settings. Unlike Stats it asks no other agent, so
// for a replicated mailbox they are those that this agent last heard of.
func (s *Session) Settings(name string) (mailbox.Settings, error) {
	m, err := s.find(access.See, name)
	if err != nil {
		return mailbox.Settings{}, err
	}
	return m.Settings(), nil
}

// StatsOf is Stats for a list, in its order, and leaves out what Stats would refuse. It does
// not wait for a replicated mailbox that has no leader: that has its settings, and no figures or Copies.
func (s *Session) StatsOf(ctx context.Context, names []string) []actors.Stats {
	all := make([]actors.Stats, 0, len(names))
	var replicated []*actors.Stats
	for _, name := range names {
		switch m, err := s.find(access.See, name); {
		case err != nil:
		case isReplicated(m):
			all = append(all, actors.Stats{Name: name, Settings: m.Settings()})
			replicated = append(replicated, &all[len(all)-1])
		default:
			if stats, err := m.Stats(ctx); err == nil {
				all = append(all, stats)
			}
		}
	}
	s.router.replication.StatsOf(ctx, replicated)
	return all
}

// Peek shows a mailbox's messages without leasing them: see actors.Mailbox.Peek.
// It reserves memory for a large reply as Take does.
func (s *Session) Peek(ctx context.Context, name string, after mailbox.ID, limit int) ([]mailbox.Delivery, error) {
	return s.peek(ctx, name, after, limit, &s.reply)
}

// PeekAndReserve is to Peek as TakeAndReserve is to Take.
func (s *Session) PeekAndReserve(ctx context.Context, name string, after mailbox.ID, limit int) (_ []mailbox.Delivery, release func(), _ error) {
	reply := s.router.budget.Reply()
	deliveries, err := s.peek(ctx, name, after, limit, &reply)
	return deliveries, reply.Release, err
}

func (s *Session) peek(ctx context.Context, name string, after mailbox.ID, limit int, reply *backpressure.Reply) ([]mailbox.Delivery, error) {
	m, err := s.find(access.Take, name)
	if err != nil {
		return nil, err
	}
	return m.Peek(ctx, after, limit, reply.Reserver(ctx))
}

// PeekID is Peek for one message, which its ID alone finds. It needs only the
// right to consume, so a front end shows the contents only to the holder of the lease.
func (s *Session) PeekID(ctx context.Context, id mailbox.ID) (mailbox.Delivery, error) {
	m, err := s.issuer(id)
	if err != nil {
		return mailbox.Delivery{}, err
	}
	before := mailbox.NewID(id.Tag(), id.Number(), max(id.Seq(), 1)-1)
	found, err := m.Peek(ctx, before, 1, s.reply.Reserver(ctx))
	if err != nil {
		return mailbox.Delivery{}, err
	}
	if len(found) == 0 || found[0].ID != id {
		return mailbox.Delivery{}, mailbox.ErrNoMessage.With("%s", id)
	}
	return found[0], nil
}

// Waiters lists who waits for a mailbox's messages.
func (s *Session) Waiters(ctx context.Context, name string) ([]actors.Waiting, error) {
	m, err := s.find(access.Take, name)
	if err != nil {
		return nil, err
	}
	return m.Waiters(ctx)
}
