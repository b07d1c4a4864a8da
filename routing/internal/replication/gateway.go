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
	// stale is set when the replicated mailboxes have changed.
	stale atomic.Bool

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
	open := (sv.plan.Holders[0] == n.config.Name || was && !replaced) && n.needsGateway()
	if stale := g.stale.Swap(false); open == was && (!open || !stale) {
		return
	}
	if g.list(n, open); open != was {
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

// list brings this agent's catalog up to date.
func (g *gateway) list(n *Node, open bool) {
	wanted := map[listing]bool{}
	if open {
		for _, name := range n.client.Names() {
			for _, l := range n.listingsOf(name) {
				wanted[l] = true
			}
		}
	}
	for l := range wanted {
		if !g.listed[l] {
			n.config.Catalog.SetProxied(l.name, l.filter, true)
		}
	}
	for l := range g.listed {
		if !wanted[l] {
			n.config.Catalog.SetProxied(l.name, l.filter, false)
		}
	}
	g.listed = wanted
}

func (n *Node) listingsOf(name string) []listing {
	m := n.client.ByName(name)
	if m == nil {
		return nil
	}
	all := []listing{{name: name}}
	bound, _ := m.Bindings(n.ctx) // they come from memory
	for f := range bound {
		all = append(all, listing{name, f})
	}
	return all
}

// needsGateway reports whether the cluster has an agent of a release without replication, alive or not.
func (n *Node) needsGateway() bool {
	return slices.ContainsFunc(n.network.Agents(), func(a cluster.Agent) bool { return !a.CanReplicate })
}

// gatewayLists reports whether the gateway is known to list a replicated mailbox, with all its bindings.
func (n *Node) gatewayLists(name string) bool {
	first, agents := n.plan.Load().Holders[0], n.network.Agents()
	return !slices.ContainsFunc(n.listingsOf(name), func(l listing) bool {
		return !n.config.Catalog.IsProxied(l.name, l.filter) && !slices.ContainsFunc(agents, func(a cluster.Agent) bool {
			return a.Name == first && n.network.Lists(a.Identity, l.name, l.filter)
		})
	})
}
