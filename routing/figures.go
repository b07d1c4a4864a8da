package routing

import (
	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/cluster"
)

// Figures describes the whole agent.
type Figures struct {
	// Mailboxes has the system's too, and the replicated ones that this agent leads, in no order.
	Mailboxes []actors.Stats
	// Totals includes mailboxes that have been abandoned.
	Totals mailbox.Totals
	// InHand is the bytes of messages that wait in memory to be written to consumers.
	InHand int64
	// Bindings counts all bindings, Topics the topics that are bound literally,
	// and BoundMailboxes the mailboxes that have a binding.
	Bindings, Topics, BoundMailboxes int
	Agents                           []Agent
	// Outgoing is the messages in outboxes. Sent and Received count the messages
	// that have passed to and from other agents.
	Outgoing       int
	Sent, Received uint64
	Replicas       Replicas
}

// Figures takes time in proportion to the number of mailboxes, and wakes none.
// It checks no rights: front ends show it only after Session.CheckAdmin.
func (r *Router) Figures() Figures {
	f := Figures{Totals: r.registry.Totals(), InHand: r.registry.InHand(), Agents: r.agents()}
	f.Mailboxes = r.mailboxes.Local.Stats(func(string) bool { return true })
	for _, stats := range f.Mailboxes {
		if _, _, isOutbox := cluster.ParseOutbox(stats.Name); isOutbox {
			f.Outgoing += stats.Messages()
		}
	}
	led, totals := r.replication.Led()
	f.Mailboxes, f.Replicas = append(f.Mailboxes, led...), r.replication.Report()
	f.Totals.Add(totals)
	f.Bindings, f.Topics, f.BoundMailboxes = r.mailboxes.Local.BindingCounts()
	if r.cluster != nil {
		f.Sent, f.Received = r.cluster.Traffic()
	}
	return f
}
