package routing

import (
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/access"
	"github.com/lyra-mq/lyra/routing/internal/handle"
)

// This file has the first two steps of every request but a put: check the user's
// right, and find the mailbox. For a put, see resolve.go.

// find returns a mailbox to which the user has a right.
func (s *Session) find(right access.Right, name string) (handle.Mailbox, error) {
	if err := s.user.Check(right, name); err != nil {
		return nil, err
	}
	return s.router.find(name)
}

// source is find for a request that removes messages.
func (s *Session) source(right access.Right, name string) (handle.Mailbox, error) {
	if err := s.checkSource(right, name); err != nil {
		return nil, err
	}
	return s.router.find(name)
}

// checkSource refuses the system's own mailboxes, such as outboxes, to everyone.
func (s *Session) checkSource(right access.Right, name string) error {
	if mailbox.IsReserved(name) && name != mailbox.Undeliverable {
		return errSystem(name)
	}
	return s.user.Check(right, name)
}

// bindable is find for a request that changes bindings.
func (s *Session) bindable(right access.Right, name string) (handle.Mailbox, error) {
	if name == mailbox.Undeliverable {
		return nil, errSystem(name)
	}
	return s.source(right, name)
}

// managed is find for a request that changes settings or abandons.
func (s *Session) managed(name string) (handle.Mailbox, error) {
	if mailbox.IsSystem(name) {
		return nil, errSystem(name)
	}
	return s.find(access.Take, name)
}

// issuer returns the mailbox that issued an ID. If the user may not settle its
// messages, it returns both the mailbox and the refusal.
func (s *Session) issuer(id mailbox.ID) (handle.Mailbox, error) {
	m, err := s.router.mailboxes.Issuer(id)
	if err != nil {
		return nil, err
	}
	return m, s.checkSource(access.Consume, m.Name())
}

func (r *Router) find(name string) (handle.Mailbox, error) {
	if m := r.mailboxes.ByName(name); m != nil {
		return m, nil
	}
	return nil, r.missing(name)
}

// missing returns the error that says why this agent serves no mailbox of a name.
func (r *Router) missing(name string) error {
	if err := mailbox.CheckWord("mailbox name", name); err != nil {
		return err
	}
	if holders := r.holders(name, nil); len(holders) > 0 {
		return mailbox.ErrNoMailbox.With("%q lives on agent %q, and only puts reach it from here", name, holders[0].AgentName)
	}
	return mailbox.ErrNoMailbox.With("%q is not declared", name)
}

func errSystem(name string) error {
	return mailbox.ErrInvalid.With("%.255q is reserved for the system", name)
}
