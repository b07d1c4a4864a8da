package replication

import (
	"context"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/handle"
	"github.com/lyra-mq/lyra/routing/internal/replication/forward"
)

// This file makes a Node the handle.Source of replicated mailboxes.

var errNoHolders = mailbox.ErrInvalid.With("replicated: no agents hold copies yet; name them first, as in: lyra replicas set a b c")

// asHandle keeps a nil pointer from becoming an interface that is not nil.
func asHandle(m *forward.Mailbox) handle.Mailbox {
	if m == nil {
		return nil
	}
	return m
}

// ByName returns the replicated mailbox of this name, or nil.
func (n *Node) ByName(name string) handle.Mailbox { return asHandle(n.client.ByName(name)) }

// ByID returns the replicated mailbox that issued an ID, or nil.
func (n *Node) ByID(id mailbox.ID) handle.Mailbox { return asHandle(n.client.ByID(id)) }

// CheckHeard is forward.Client.CheckHeard.
func (n *Node) CheckHeard(id mailbox.ID) error { return n.client.CheckHeard(id, n.network != alone{}) }

// Subscribers returns the replicated mailboxes that are bound to a topic. While
// there may be others, one of them fails the publish, which must not pass for delivered.
func (n *Node) Subscribers(topic string) (found []handle.Mailbox) {
	if n.self.Load().Uninformed && !n.client.Attached() {
		found = append(found, n.client.Unheard())
	}
	for _, m := range n.client.Subscribers(topic, nil) {
		found = append(found, m)
	}
	return found
}

// Names returns those of all replicated mailboxes.
func (n *Node) Names() []string { return n.client.Names() }

// StatsOf is forward.Client.StatsOf.
func (n *Node) StatsOf(ctx context.Context, all []*actors.Stats) { n.client.StatsOf(ctx, all) }

// Holders returns the names of the agents that have copies of a replicated mailbox.
func (n *Node) Holders(name string) []string {
	m := n.client.ByName(name)
	if m == nil || n.holder.Load() == nil {
		return nil
	}
	if copies := n.copiesOf(m.Shard()); copies != nil {
		return copies.Replicas
	}
	return rank(m.Shard(), n.plan.Load().Holders)[:n.plan.Load().copies()]
}

// Owns reports whether a declare is for a replicated mailbox. A local mailbox that
// is there keeps its settings, as with any declare; see Convert.
func (n *Node) Owns(name string, settings mailbox.Settings) bool {
	if n.client.ByName(name) != nil {
		return true
	}
	p := n.plan.Load()
	wanted := settings.Replicated || p != nil && !settings.Ephemeral && !mailbox.IsSystem(name) && p.covers(name)
	return wanted && n.config.Registry.Lookup(name) == nil
}

// Declare returns the replicated mailbox of this name, which is durable by then, and whether it had to be made.
func (n *Node) Declare(ctx context.Context, name string, settings mailbox.Settings, done func(error)) (handle.Mailbox, bool, error) {
	if n.plan.Load() == nil {
		return nil, false, errNoHolders
	}
	m, created, err := n.client.Declare(ctx, name, settings)
	if err == nil && done != nil {
		done(nil)
	}
	return asHandle(m), created, err
}
