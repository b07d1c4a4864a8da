// Package forward is replicated mailboxes as every agent serves them, holder or
// not: a handle.Mailbox that passes each request to its shard's leader, which
// may be this agent. A request that a leader leaves unanswered is sent to the
// next one, so that a failover is a pause and not an error.
package forward

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"sync/atomic"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/replication/holder"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
	"github.com/lyra-mq/lyra/routing/internal/replication/transfer"
)

// Config is what a Client needs.
type Config struct {
	Store    *store.Store
	Registry *actors.Registry
	Limits   mailbox.Limits
	Log      *slog.Logger
	// Changed is told of each replicated mailbox and binding that comes or goes. It must not block.
	Changed func(protocol.Entry)
	// Attached is called when a session has begun. It must not block.
	Attached func()
}

// Route is the way to a leader. Routes are compared with ==.
type Route interface {
	// Send must not block. It may call Client.Receive before it returns.
	Send(*protocol.Request)
}

// Client is this agent's sessions with the shards' leaders, and what they have
// told it of their mailboxes. It is safe for concurrent use.
type Client struct {
	config Config
	// run tells this start of the agent from every other.
	run       uint64
	sessions  [store.Shards]*session
	directory directory
	transfer  *transfer.Queues
	stopping  atomic.Bool
	unheard   *Mailbox
}

// Start loads what this agent last knew of the replicated mailboxes, and resumes the transfers to them.
func Start(config Config) (*Client, error) {
	c := &Client{config: config, run: rand.Uint64()}
	for s := range c.sessions {
		c.sessions[s] = newSession(c, store.Shard(s))
	}
	c.unheard = &Mailbox{session: &session{client: c, closed: errUnheard}}
	c.unheard.settings.Store(&mailbox.Settings{Replicated: true})
	if err := c.directory.load(c); err != nil {
		return nil, err
	}
	// The sender is not that of this agent's outboxes, whose many streams would make a mailbox forget these.
	c.transfer = transfer.Start(transfer.Config{Registry: config.Registry, Sender: config.Store.Identity() + " transit", Targets: c.Target, Log: config.Log})
	return c, nil
}

// Unheard stands for a mailbox that there may be, though this agent has not heard
// of it. It fails every request, so that none is confirmed for want of a mailbox.
func (c *Client) Unheard() *Mailbox { return c.unheard }

// Transfer returns the way by which local mailboxes' messages move to replicated ones.
func (c *Client) Transfer() *transfer.Queues { return c.transfer }

// Target is ByName as a transfer.Targets.
func (c *Client) Target(name string) transfer.Target {
	if m := c.ByName(name); m != nil {
		return m
	}
	return nil
}

// SetLeader says who leads a shard. route is nil if that is unknown, or cannot be reached.
func (c *Client) SetLeader(s store.Shard, epoch holder.Epoch, route Route) {
	c.sessions[s].setLeader(epoch, route)
}

// Receive takes a reply. Those from one route must come in order.
func (c *Client) Receive(reply *protocol.Reply) {
	if reply.Shard < store.Shards {
		c.sessions[reply.Shard].receive(reply)
	}
}

// Tick fails the requests that have waited too long. Call it several times a second.
func (c *Client) Tick() {
	for _, s := range c.sessions {
		s.expire()
	}
}

// Attached reports whether every shard has a session.
func (c *Client) Attached() bool {
	for _, s := range c.sessions {
		if !s.isAttached() {
			return false
		}
	}
	return true
}

// Idle reports whether no request waits for a leader that could answer it.
func (c *Client) Idle() bool {
	for _, s := range c.sessions {
		if !s.isIdle() {
			return false
		}
	}
	return true
}

// BeginStop says that the agent is about to drop its clients. Their leases then
// end uncounted, and requests wait less long for a leader.
func (c *Client) BeginStop() { c.stopping.Store(true) }

// Close fails every request, and all later ones.
func (c *Client) Close() {
	c.transfer.Close()
	for _, s := range c.sessions {
		s.close()
	}
}

// SwapPlan stores a plan in the first shard if that has the old one, and returns the one that it then has.
func (c *Client) SwapPlan(old, plan []byte) ([]byte, error) {
	results, err := c.sessions[0].ask(context.Background(), &protocol.Request{Op: protocol.SwapPlan, Args: &protocol.Arguments{OldPlan: old, Plan: plan}})
	return results.Data, err
}
