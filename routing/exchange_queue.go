package routing

import (
	"cmp"
	"strings"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/exchange"
)

// This file has the types that exchanges share with the Keuss front end.

// DefaultNamespace holds the mailboxes whose names have no other.
const DefaultNamespace = "default"

// Queue names a mailbox within a namespace. Its JSON is stored.
type Queue struct {
	Namespace string `json:"ns"`
	Name      string `json:"queue"`
}

// Mailbox returns the name by which the other protocols know the queue.
func (q Queue) Mailbox() string {
	if q.Namespace == DefaultNamespace {
		return q.Name
	}
	return q.Namespace + "/" + q.Name
}

// Check reports why a user may not have such a queue.
func (q Queue) Check() error {
	return cmp.Or(CheckNamespace(q.Namespace), mailbox.CheckWord("queue", q.Name), mailbox.CheckName(q.Mailbox()))
}

// CheckNamespace reports why no namespace can have this name.
func CheckNamespace(name string) error {
	if strings.Contains(name, "/") || mailbox.IsSystem(name) {
		return mailbox.ErrInvalid.With("namespace %.255q holds a slash or begins with a colon", name)
	}
	return mailbox.CheckWord("namespace", name)
}

// Schedule is what an insert or a selector may say of a message. Nil says nothing.
type Schedule struct {
	// Mature is a Unix time: seconds, or milliseconds if above 1e11. It wins over Delay.
	Mature *float64
	// Delay is in seconds.
	Delay *float64
	Tries *float64
}

// Apply checks the schedule, and writes it into a message that is not yet shared.
func (s Schedule) Apply(m *mailbox.Message) error { return exchange.Schedule(s).Apply(m) }
