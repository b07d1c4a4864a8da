package routing

import (
	"cmp"
	"context"
	"slices"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/cluster"
)

func (r *Router) joinCluster() (err error) {
	c := r.config.Cluster
	if c == nil {
		if n := r.Figures().Outgoing; n > 0 {
			r.config.Log.Warn("messages wait in outboxes, and stay there until the agent runs with -cluster-key-file", "messages", n)
		}
		return nil
	}
	r.shared.Watch(pausePrefix, r.followPause)
	r.cluster, err = cluster.Start(cluster.Config{
		Name: r.config.Name, Key: c.Key, Gossip: c.Gossip, Peer: c.Peer, Join: c.Join,
		Store: r.store, Registry: r.registry, Find: r.receiver, Replicated: r.replicated,
		Shared: r.shared, Catalog: r.catalog, Limits: r.config.Limits, Log: r.config.Log,
	})
	return err
}

// holders appends the other agents that are known to have a mailbox.
func (r *Router) holders(name string, found []cluster.Route) []cluster.Route {
	if r.cluster == nil {
		return found
	}
	return r.cluster.Holders(name, found)
}

// Elsewhere reports whether another agent is known to have a local mailbox of this name.
func (s *Session) Elsewhere(name string) bool {
	return len(s.router.holders(name, nil)) > 0 && s.router.replication.ByName(name) == nil
}

// Agent is a member of the cluster, as this agent sees it.
type Agent struct {
	// ID is the identity of its data directory. Names may repeat; IDs do not.
	ID string
	// Address is that of its cluster port. It is empty for an agent that runs alone.
	Name, Address string
	// State is "alive", "dead" or "left".
	State string
	Self  bool
	// Mailboxes leaves out the system's.
	Mailboxes int
	// Outbox is the number of messages that wait here for that agent.
	Outbox int
}

// Agents lists this agent and those that it knows of, by name.
func (s *Session) Agents() []Agent { return s.router.agents() }

func (r *Router) agents() []Agent {
	self := Agent{ID: r.store.Identity(), Name: r.config.Name, State: string(cluster.Alive), Self: true}
	outgoing := map[string]int{}
	for _, stats := range r.mailboxes.Local.Stats(mailbox.IsSystem) {
		if agent, _, isOutbox := cluster.ParseOutbox(stats.Name); isOutbox {
			outgoing[agent] += stats.Messages()
		}
	}
	self.Mailboxes = len(slices.DeleteFunc(r.mailboxes.Local.Names(), mailbox.IsSystem))
	if r.cluster == nil {
		return []Agent{self}
	}
	self.Address = r.config.Cluster.Gossip.String()
	agents := []Agent{self}
	for _, a := range r.cluster.Agents() {
		agents = append(agents, Agent{a.Identity, a.Name, a.Address, string(a.State), false, a.Mailboxes, outgoing[a.Identity]})
	}
	slices.SortFunc(agents, func(a, b Agent) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.State, b.State), cmp.Compare(a.Address, b.Address))
	})
	return agents
}

// Forget has every agent drop the agents of this name that are not alive. Their
// routes go, and their outboxes are routed afresh or end in mailbox.Undeliverable.
func (s *Session) Forget(ctx context.Context, name string) error {
	if err := s.CheckAdmin("forget an agent"); err != nil {
		return err
	}
	switch r := s.router; {
	case r.cluster != nil:
		return r.cluster.Forget(ctx, name)
	case name == r.config.Name:
		return mailbox.ErrInUse.With("agent %q is this one", name)
	}
	return mailbox.ErrNotFound.With("there is no agent %.255q", name)
}
