package replication

import (
	"slices"
	"sync/atomic"

	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/cluster"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

// gateway lets agents of a release without replication put and publish to
// replicated mailboxes. While the cluster has such an agent, the first holder lists
// those mailboxes and their bindings as its own, and passes on what arrives for them.
// Only one agent does, because such an agent may send a copy to each that lists a name.
type gateway struct {
	// stale is set when the replicated mailboxes have changed, and lost when the end of a local one may have unlisted a name.
	stale, lost atomic.Bool

	// open is set while this agent is the gateway.
	open atomic.Bool

	// listed belongs to the control loop.
	listed map[listing]bool
}

// listing is a mailbox, or with a filter one of its bindings.
type listing struct {
	name   string
	filter topics.Filter
}

// update keeps a gateway open until its successor is. With none, such an agent would confirm a publish that reaches nobody.
func (g *gateway) update(n *Node, sv *survey) {
	was, replaced := g.open.Load(), slices.ContainsFunc(sv.agents[1:], func(s *status) bool { return s.Gateway && s.name == sv.plan.Holders[0] })
	open := (sv.plan.Holders[0] == n.config.Name || was && !replaced) &&
		slices.ContainsFunc(n.network.Agents(), func(a cluster.Agent) bool { return !a.CanReplicate })
	stale, lost := g.stale.Swap(false), g.lost.Swap(false)
	if open == was && (!open || !stale && !lost) {
		return
	}
	if g.list(n, open, lost); open != was {
		g.open.Store(open)
		n.changed()
		b := n.config.Store.NewBatch()
		if open {
			b.SetRow(store.Replication, gatewayRow, nil)
		} else {
			b.DeleteRow(store.Replication, gatewayRow)
		}
		n.config.Store.Commit(b, nil)
	}
}

// list brings this agent's catalog up to date. With again, it also sets the entries that it had set before.
func (g *gateway) list(n *Node, open, again bool) {
	wanted := map[listing]bool{}
	if open {
		wanted = n.listings()
	}
	for l := range g.listed {
		if !wanted[l] && (l.filter != topics.Filter{} || n.config.Registry.Lookup(l.name) == nil) {
			l.set(n.config.Catalog, false)
		}
	}
	for l := range wanted {
		if again || !g.listed[l] {
			l.set(n.config.Catalog, true)
		}
	}
	g.listed = wanted
}

func (n *Node) listings() map[listing]bool {
	all := map[listing]bool{}
	for _, name := range n.client.Names() {
		if m := n.client.ByName(name); m != nil {
			all[listing{name: name}] = true
			bound, _ := m.Bindings(n.ctx) // they come from memory
			for f := range bound {
				all[listing{name, f}] = true
			}
		}
	}
	return all
}

func (l listing) set(catalog *cluster.Catalog, present bool) {
	if l.filter == (topics.Filter{}) {
		catalog.SetMailbox(l.name, present)
	} else {
		catalog.SetBinding(l.name, l.filter, present)
	}
}
