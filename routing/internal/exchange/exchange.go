// Package exchange runs exchanges. Each moves the messages of a source mailbox to
// every destination whose selector accepts them, and acks the source last.
//
// Package routing owns the public definition, and compiles it to a Plan. A Manager
// keeps an actor for each definition (manager.go, edit.go). The actor supervises
// loops (actor.go), which take and route messages (loop.go) and store their copies
// (send.go). The package imports actors, mailbox, handle, selector and shared.
package exchange

import (
	"encoding/json"
	"log/slog"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/handle"
	"github.com/lyra-mq/lyra/routing/internal/selector"
	"github.com/lyra-mq/lyra/routing/internal/shared"
)

// Plan is a checked definition in the form that an exchange runs: with the names
// of mailboxes, compiled selectors, and defaults filled in.
type Plan struct {
	Source       string
	Destinations []Destination
	// NoRoute gets the messages that no destination accepts, and TooManyHops
	// those that have passed through too many exchanges.
	NoRoute, TooManyHops string
	// Parallel is the number of loops, and Window the most messages that they hold leased together.
	Parallel, Window int
}

// Destination is a mailbox that gets copies.
type Destination struct {
	Mailbox string
	// Selector is nil for a destination that accepts everything.
	Selector *selector.Selector
}

// Sources is where exchanges find the mailboxes that they take from.
type Sources interface {
	ByName(name string) handle.Mailbox
	NewHolder() mailbox.Holder
}

// Config is what a Manager needs. Every field is required.
type Config struct {
	// Shared holds the definitions, for all agents.
	Shared *shared.Map
	// Compile checks a stored definition, and returns its plan.
	Compile func(id string, definition json.RawMessage) (Plan, error)
	Sources Sources
	// Deliver stores copies in the mailbox of a name, on whichever agent. It may block.
	Deliver func(name string, copies actors.Put, done func(error))
	System  *actor.ActorSystem
	// MaxHops is how many exchanges a message may pass through.
	MaxHops int
	Limits  mailbox.Limits
	Log     *slog.Logger
}
