package routing

import (
	"slices"
	"strings"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/access"
)

// List returns the names of the mailboxes that this agent serves and the user may
// use, sorted. It includes the system's only if asked.
func (s *Session) List(system bool) []string {
	var names []string
	for _, name := range s.router.mailboxes.Names() {
		if (system || !mailbox.IsSystem(name)) && s.user.Has(access.See, name) {
			names = append(names, name)
		}
	}
	return names
}

// ListEverywhere is List for the names with a prefix, on this agent and on those
// that it knows of. Each name is there once.
func (s *Session) ListEverywhere(prefix string) []string {
	names := s.List(false)
	if c := s.router.cluster; c != nil {
		names = append(names, c.Mailboxes(prefix)...)
	}
	names = slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, prefix) || !s.user.Has(access.See, name) })
	slices.Sort(names)
	return slices.Compact(names)
}

// Placement says which agents have a mailbox of one name.
type Placement struct {
	Mailbox string
	// Agents has their names, sorted. It includes agents that are not alive.
	Agents []string
}

// ListCluster is ListEverywhere for all names, with the agents that have each.
func (s *Session) ListCluster() []Placement {
	r := s.router
	var list []Placement
	for _, name := range s.ListEverywhere("") {
		agents := r.replication.Holders(name)
		if agents == nil {
			agents = r.agentsWithLocal(name)
		}
		if slices.Sort(agents); len(agents) > 0 { // unless it has just gone
			list = append(list, Placement{name, agents})
		}
	}
	return list
}

func (r *Router) agentsWithLocal(name string) (agents []string) {
	if r.mailboxes.Local.ByName(name) != nil {
		agents = append(agents, r.config.Name)
	}
	for _, route := range r.holders(name, nil) {
		agents = append(agents, route.AgentName)
	}
	return agents
}
