package routing

import (
	"context"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/access"
	"github.com/lyra-mq/lyra/routing/internal/handle"
)

// ownership ties an ephemeral mailbox to a session.
type ownership struct {
	session *Session
	gone    func()
}

// DeclareEphemeral declares a mailbox that is abandoned when the session closes
// or the agent restarts. gone, unless nil, is called on a goroutine of its own
// when the mailbox goes, for whatever reason.
//
// An ephemeral mailbox of another session's passes to this one, because a
// client may reconnect before its old connection is seen to be dead. A lasting
// mailbox of the same name is ErrExists.
func (s *Session) DeclareEphemeral(ctx context.Context, name string, gone func()) error {
	if err := s.user.Check(access.Take, name); err != nil {
		return err
	}
	m, err := s.own(ctx, name, gone)
	if err != nil {
		return err
	}
	r := s.router
	s.mu.Lock()
	closed := s.closed
	s.owned = with(s.owned, m)
	s.mu.Unlock()

	if closed {
		s.Close()
		return errClosed
	}
	if r.mailboxes.ByName(name) != m { // abandoned before it had an owner
		r.disown(m)
	}
	return r.durable(ctx)
}

// own declares an ephemeral mailbox, and makes the session its owner.
func (s *Session) own(ctx context.Context, name string, gone func()) (handle.Mailbox, error) {
	r := s.router
	r.owning.Lock()
	defer r.owning.Unlock()
	m, _, err := s.declare(ctx, name, mailbox.Settings{Ephemeral: true}, nil)
	if err != nil {
		return nil, err
	}
	if !m.Settings().Ephemeral {
		return nil, mailbox.ErrExists.With("%q is a lasting mailbox, and cannot become ephemeral", name)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.ephemeral[m] = ownership{s, gone}
	return m, nil
}

// abandonOwned abandons an ephemeral mailbox, unless it has passed to another session.
func (s *Session) abandonOwned(m handle.Mailbox) {
	r := s.router
	r.owning.Lock()
	defer r.owning.Unlock()
	r.mu.Lock()
	owner := r.ephemeral[m].session
	r.mu.Unlock()
	if owner == s {
		_ = m.Abandon(context.Background(), actors.KeepReferrers, nil) // fails only if it is gone
	}
}

// disown forgets the owner of a mailbox that has gone, and tells it.
func (r *Router) disown(m handle.Mailbox) {
	r.mu.Lock()
	owner, owned := r.ephemeral[m]
	delete(r.ephemeral, m)
	r.mu.Unlock()
	if !owned {
		return
	}
	s := owner.session
	s.mu.Lock()
	delete(s.owned, m)
	s.mu.Unlock()
	if owner.gone != nil {
		go owner.gone()
	}
}
