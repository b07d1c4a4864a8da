package replication

import (
	"maps"
	"slices"

	"github.com/lyra-mq/lyra/routing/internal/bindings"
	"github.com/lyra-mq/lyra/routing/internal/cluster"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

// routes is how far a conversion has got with the ways by which other agents reach the mailbox. An agent that knew
// neither the local binding nor the replicated one would confirm publishes to nobody. So the local one goes last.
type routes struct {
	// copied has the local bindings that the replicated mailbox has been given.
	copied bindings.Set
	// informed has the identities of the agents that have heard of those.
	informed map[string]bool
	// unlisted is set once the other agents are no longer told of the local mailbox.
	unlisted bool
}

// moveRoutes hands the bindings over, and reports whether all agents can do without the local mailbox.
func (c *conversion) moveRoutes() (bool, error) {
	bound := c.config.Local.BindingsOf(c.from)
	if err := c.copyBindings(bound); err != nil {
		return false, err
	}
	known := c.leaveToGateway() && (len(bound) == 0 || c.allAreInformed())
	var kept bindings.Set
	if !known { // Only those go that have been unsubscribed meanwhile.
		kept, _ = c.to.Bindings(c.ctx) // they come from memory
	}
	// Once the replicated mailbox is gone, a subscribe finds the local one, and counts on the bindings that it sees there.
	c.config.Local.UnbindIf(c.from, func(f topics.Filter) bool { return bound[f] && !kept[f] && !c.to.Gone() })
	return known, nil
}

// copyBindings gives the replicated mailbox each binding once, so as not to undo an unsubscribe.
func (c *conversion) copyBindings(bound bindings.Set) error {
	missing := slices.DeleteFunc(slices.Collect(maps.Keys(bound)), func(f topics.Filter) bool { return c.routes.copied[f] })
	if len(missing) == 0 {
		return nil
	}
	_, err := c.to.Rebind(c.ctx, bindings.Edit{Add: missing}, nil)
	if err == nil {
		c.routes.copied, c.routes.informed = maps.Clone(bound), map[string]bool{}
	}
	return err
}

// leaveToGateway reports whether agents of a release without replication, if there are any, can reach the replicated mailbox.
func (c *conversion) leaveToGateway() bool {
	if c.routes.unlisted || !c.needsGateway() {
		return true
	}
	if c.routes.unlisted = c.gatewayLists(c.from.Name()); c.routes.unlisted {
		c.config.Catalog.SetMailbox(c.from.Name(), false) // at once, since they send a copy to each that lists the name
	}
	return c.routes.unlisted
}

// allAreInformed reports whether every other agent has heard of the copied bindings. One that is
// away counts too: when it returns, it may hear from this agent before it hears from the leader.
func (c *conversion) allAreInformed() bool {
	running := map[string]bool{c.config.Name: true}
	for _, a := range c.ableAgents() {
		running[a.Name] = true
	}
	isInformed := func(a cluster.Agent) bool {
		replaced := a.State != cluster.Alive && running[a.Name] // by one with an empty directory
		// One of a release without replication cannot say what it has heard from the gateway.
		return replaced || !a.CanReplicate && a.State == cluster.Alive || c.routes.informed[a.Identity]
	}
	others := slices.DeleteFunc(c.network.Agents(), isInformed)
	if slices.ContainsFunc(others, func(a cluster.Agent) bool { return a.State == cluster.Alive }) {
		identities, _ := c.to.Informed(c.ctx) // If it fails, the next round asks again.
		for _, identity := range identities {
			c.routes.informed[identity] = true
		}
	}
	return len(slices.DeleteFunc(others, isInformed)) == 0
}
