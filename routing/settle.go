package routing

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/access"
	"github.com/lyra-mq/lyra/routing/internal/backpressure"
	"github.com/lyra-mq/lyra/routing/internal/countdown"
	"github.com/lyra-mq/lyra/routing/internal/handle"
)

// MailboxOf returns the name of the mailbox that issued an ID. It fails with
// ErrUnavailable if that may be a replicated one which this agent has yet to hear of.
func (s *Session) MailboxOf(id mailbox.ID) (string, error) {
	m, err := s.issuer(id)
	if err != nil {
		return "", err
	}
	return m.Name(), nil
}

// IsLocalID reports whether an ID is of a local mailbox, on whichever agent, and not of a replicated one.
func IsLocalID(id mailbox.ID) bool {
	_, replicated := store.ShardOf(id.Number())
	return !replicated
}

// Settle acks, nacks, extends or removes a message, which its ID alone finds.
// A user who may only consume can remove a message only while it is leased.
func (s *Session) Settle(ctx context.Context, how mailbox.Settlement) error {
	return actors.AwaitErr(ctx, func(done func(error)) { s.single().Settle(how, done) })
}

// Settle is Session.Settle.
func (p Pipeline) Settle(how mailbox.Settlement, done func(error)) {
	if p.window.IsPipelined() { // A single ack is not charged, so that it does not queue behind large puts.
		done = p.window.Charge(0).Then(done)
	}
	p.session.settle(how, done)
}

// SettleAll is Settle for several messages, of any mailboxes, whose changes share
// a sync. It returns the outcome of each: one that fails does not stop the others.
func (s *Session) SettleAll(ctx context.Context, all []mailbox.Settlement) []error {
	outcomes, err := actors.Await(ctx, func(done func([]error, error)) {
		s.single().SettleAll(all, func(outcomes []error) { done(outcomes, nil) })
	})
	if err != nil {
		return slices.Repeat([]error{err}, len(all))
	}
	return outcomes
}

// SettleAll is Session.SettleAll.
func (p Pipeline) SettleAll(all []mailbox.Settlement, done func([]error)) {
	if done == nil {
		done = func([]error) {}
	}
	if len(all) == 0 {
		done(nil)
		return
	}
	var charge backpressure.Charge
	if p.window.IsPipelined() {
		charge = p.window.Charge((len(all) - 1) * backpressure.RequestCost)
	}
	outcomes := make([]error, len(all))
	answered := countdown.New(len(all), func() {
		charge.Release()
		done(outcomes)
	})
	// The next commit waits until all are queued, or the first would be synced alone.
	queued := p.session.router.store.Gather(1)
	defer queued()
	for i, how := range all {
		p.session.settle(how, func(err error) {
			outcomes[i] = err
			answered()
		})
	}
}

// settle finds a message's mailbox, and settles it there.
func (s *Session) settle(how mailbox.Settlement, done func(error)) {
	switch m, err := s.issuer(how.ID); {
	case err == nil:
		s.settleIn(m, how, done)
	case m == nil:
		// Some protocols confirm an ack whose message has gone. If its mailbox has
		// just been abandoned, that must be durable first.
		s.router.store.Commit(nil, func(failure error) { done(cmp.Or(failure, err)) })
	default:
		done(err)
	}
}

// settleIn settles a message of a mailbox from which the user may consume.
//
// In some protocols a removal is the only way to ack. For a user who may not
// manage the mailbox it becomes an ack, which touches no unleased message.
func (s *Session) settleIn(m handle.Mailbox, how mailbox.Settlement, done func(error)) {
	how.SpareClaimed = true
	if how.Verb != mailbox.Remove && how.Verb != mailbox.RemoveUnleased || s.user.Has(access.Take, m.Name()) {
		m.Settle(how, done)
		return
	}
	refusal := mailbox.ErrForbidden.With("user %q may remove only leased messages from %q", s.user.Name, m.Name())
	if how.Verb == mailbox.RemoveUnleased && how.Token == 0 {
		done(refusal)
		return
	}
	how.Verb = mailbox.Ack
	m.Settle(how, func(err error) {
		if how.Token == 0 && errors.Is(err, mailbox.ErrNoMessage) {
			err = refusal // The message may be there still, which ErrNoMessage would deny.
		}
		done(err)
	})
}
