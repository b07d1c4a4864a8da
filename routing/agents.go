package routing

import (
	"context"

	"github.com/lyra-mq/lyra/mailbox"
)

// Agent is a member of the cluster, as this agent sees it.
type Agent struct {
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
func (s *Session) Agents() []Agent {
	self := Agent{Name: s.router.config.Name, State: "alive", Self: true}
	for _, m := range s.router.registry.All() {
		if !mailbox.IsSystem(m.Name()) {
			self.Mailboxes++
		}
	}
	return []Agent{self}
}

// Forget drops an agent that is not alive.
func (s *Session) Forget(_ context.Context, name string) error {
	return mailbox.ErrNotFound.With("there is no agent %q", name)
}
