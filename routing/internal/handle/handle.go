// Package handle is how routing reaches a mailbox without knowing where it lives.
// Mailbox is what can be done with one, Finder is the one place where one is
// found, and Local implements both for the actors on this agent. The package
// imports actors, mailbox and bindings.
package handle

import (
	"context"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/bindings"
)

// Mailbox is a handle: all that sessions, exchanges and redrives need of a mailbox.
// Methods mean what those of actors.Mailbox and actors.Registry do.
//
// Handles are map keys. Those of one mailbox are equal for as long as it exists,
// and a mailbox that is declared again has a different one.
//
// The calls that one goroutine makes take effect in order, whether or not it
// waits for their outcomes. A done function is called once, on any goroutine,
// when the change is durable or has failed. It must not block, and may be nil
// except in Put. An implementation bounds its own waits, since ctx may never end.
type Mailbox interface {
	// Name, Settings and Gone answer from memory, with what this agent last heard.
	Name() string
	Settings() mailbox.Settings
	Gone() bool

	// Put calls put.Submitted, if set, once nothing more of the put will join this
	// agent's next commit. A put with Replaces is a move, which must neither lose
	// nor double the replaced messages.
	Put(put actors.Put, done func([]mailbox.ID, error))
	Take(ctx context.Context, take actors.Take) ([]mailbox.Delivery, error)
	Consume(consume actors.Consume) (*actors.Consumer, error)
	Settle(how mailbox.Settlement, done func(error))
	// Return and Release end leases. If one fails, the leases must still end by themselves.
	Return(deliveries []mailbox.Delivery)
	Release(holder mailbox.Holder, done func(error))
	Flush(done func(error))

	Stats(ctx context.Context) (actors.Stats, error)
	Peek(ctx context.Context, after mailbox.ID, limit int, reserve actors.Room) ([]mailbox.Delivery, error)
	Waiters(ctx context.Context) ([]actors.Waiting, error)
	Purge(ctx context.Context) (int, error)
	// Claim and ClaimID lease ready messages to a holder, for a move. One that fails has leased none.
	Claim(ctx context.Context, holder mailbox.Holder, after mailbox.ID, limit int) ([]mailbox.Delivery, error)
	ClaimID(ctx context.Context, holder mailbox.Holder, id mailbox.ID) (mailbox.Delivery, error)
	Bindings(ctx context.Context) (bindings.Set, error)

	// Configure, Abandon and Rebind have taken effect when they return nil, and
	// only then call done. Callers may instead wait for the next sync of this
	// agent's store, so a change that is stored elsewhere is durable on return.
	Configure(ctx context.Context, change func(*mailbox.Settings) error, done func(error)) error
	Abandon(ctx context.Context, referrers actors.Referrers, done func(error)) error
	Rebind(ctx context.Context, edit bindings.Edit, done func(error)) (changed bool, err error)
}
