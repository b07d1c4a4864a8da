package routing

import (
	"maps"
	"slices"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/access"
)

// ExchangeStatus is an exchange's definition, and what it is doing on this agent.
type ExchangeStatus struct {
	ID string
	Exchange
	Stopped bool
	// Instance is new each time that this agent loads the definition.
	Instance string
	// Waiting has the loops that wait for a message, and Leased the messages
	// that are being moved, each with the time since when.
	Waiting map[string]time.Time
	Leased  map[mailbox.ID]time.Time
	// SelectorFailures and LastError date from the same time as Instance.
	SelectorFailures uint64
	LastError        string
}

func (x *exchange) visibleTo(user *access.User) bool {
	return !slices.ContainsFunc(x.mailboxes(), func(name string) bool { return !user.Has(access.See, name) })
}

func (x *exchange) status() ExchangeStatus {
	stopped, j := x.currentShift() == nil, &x.journal
	j.mu.Lock()
	defer j.mu.Unlock()
	return ExchangeStatus{
		ID: x.id, Exchange: x.Exchange, Stopped: stopped, Instance: j.instance,
		Waiting: maps.Clone(j.waiting), Leased: maps.Clone(j.leased), SelectorFailures: j.failures, LastError: j.lastError,
	}
}
