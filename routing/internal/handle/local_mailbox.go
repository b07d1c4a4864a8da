package handle

import (
	"context"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/bindings"
)

// localMailbox is the handle of an actor on this agent. The methods that are not
// written here are the actor's own. Those here wait for no client and no other
// agent, so they ignore their contexts.
type localMailbox struct {
	*actors.Mailbox
	local *Local
}

func (m *localMailbox) Stats(context.Context) (actors.Stats, error) { return m.Mailbox.Stats(), nil }

func (m *localMailbox) Consume(consume actors.Consume) (*actors.Consumer, error) {
	return m.Mailbox.Consume(consume), nil
}

func (m *localMailbox) Claim(_ context.Context, holder mailbox.Holder, after mailbox.ID, limit int) ([]mailbox.Delivery, error) {
	return m.Mailbox.Claim(holder, after, limit)
}

func (m *localMailbox) ClaimID(_ context.Context, holder mailbox.Holder, id mailbox.ID) (mailbox.Delivery, error) {
	return m.Mailbox.ClaimID(holder, id)
}

func (m *localMailbox) Bindings(context.Context) (bindings.Set, error) {
	return m.local.bindings.Of(m), nil
}

func (m *localMailbox) Configure(_ context.Context, change func(*mailbox.Settings) error, done func(error)) error {
	return m.local.registry.Configure(m.Mailbox, change, done)
}

func (m *localMailbox) Abandon(_ context.Context, referrers actors.Referrers, done func(error)) error {
	return m.local.registry.Abandon(m.Mailbox, referrers, done)
}

func (m *localMailbox) Rebind(_ context.Context, edit bindings.Edit, done func(error)) (bool, error) {
	return m.local.bindings.Apply(m, edit, done)
}
