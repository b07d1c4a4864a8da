package replication

import (
	"slices"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/replication/holder"
	"github.com/lyra-mq/lyra/routing/internal/replication/leader"
)

// lead starts serving a shard that this agent has won.
func (n *Node) lead(log *holder.Log) {
	l := leader.Start(leader.Config{
		Store: n.config.Store, Registry: n.config.Registry, Log: n.config.Log,
		Tag: n.plan.Load().tag(), Targets: n.client.Target, Copies: n.copiesOf,
	}, log)
	slot := &n.leaders[log.Shard()]
	slot.Store(l)
	n.running.Go(func() { // the holder, which calls this, is closed before running is waited for
		<-l.Closed()
		n.mu.Lock()
		defer n.mu.Unlock()
		if slot.CompareAndSwap(l, nil); l.Registry() != nil {
			n.retired.Add(l.Registry().Totals())
		}
	})
}

// copiesOf says who leads a shard and who has its copies. It is nil while there is no leader.
func (n *Node) copiesOf(s store.Shard) *actors.Copies {
	for _, view := range n.holder.Load().Views() {
		if view.Shard == s && view.Status.Leading { // the usual case, which needs no survey
			return &actors.Copies{Leader: n.config.Name, Replicas: voterNames(view)}
		}
	}
	if l := n.survey().leaders[s]; l.view != nil {
		return &actors.Copies{Leader: l.agent.name, Replicas: voterNames(*l.view)}
	}
	return nil
}

func voterNames(view holder.View) (names []string) {
	for _, m := range view.Status.Voters() {
		names = append(names, m.Name)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// isQuiet reports whether none of a shard's messages is leased.
func isQuiet(l *leader.Leader) bool {
	registry := l.Registry()
	return registry != nil && !slices.ContainsFunc(registry.All(), func(m *actors.Mailbox) bool { return m.Stats().Leased > 0 })
}

// handedOver retires every leadership, and reports whether each shard that could have another leader has one.
func (n *Node) handedOver() bool {
	done := true
	for s := range n.leaders {
		if l := n.leaders[s].Load(); l != nil {
			l.Retire()
			done = false
		}
	}
	sv := n.survey()
	for _, view := range sv.agents[0].Views {
		staying := sv.mostVoters(&view, func(a *status) bool { return !a.Stopping })
		if l := sv.leaders[view.Shard]; staying && (l.agent == nil || l.agent == sv.agents[0]) {
			done = false
		}
	}
	return done
}

// Leads reports whether this agent serves a mailbox itself: a local one, or a replicated one that it leads.
func (n *Node) Leads(name string) bool {
	m := n.client.ByName(name)
	return m == nil || n.leaders[m.Shard()].Load() != nil
}

// Led returns the figures of the replicated mailboxes that this agent leads, and
// what all that it has led have handled. Each mailbox thus counts on one agent.
func (n *Node) Led() (stats []actors.Stats, totals mailbox.Totals) {
	n.mu.Lock()
	defer n.mu.Unlock()
	totals = n.retired
	for s := range n.leaders {
		l := n.leaders[s].Load()
		if l == nil || l.Registry() == nil {
			continue
		}
		totals.Add(l.Registry().Totals())
		for _, m := range l.Registry().All() {
			if !mailbox.IsSystem(m.Name()) {
				stats = append(stats, m.Stats())
			}
		}
	}
	return stats, totals
}
