// Package cluster joins agents: who is alive, who has which mailboxes and
// bindings, and the outboxes that carry messages between them.
//
// The router actor alone changes what is known of other agents. Puts read that
// under a lock, so they cost no hop. A courier for each other agent empties the
// outboxes for it, so that a slow agent holds up no other.
package cluster

import (
	"context"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/hashicorp/memberlist"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/shared"
)

// Config is what a Cluster needs.
type Config struct {
	Name         string
	Key          []byte
	Gossip, Peer netip.AddrPort
	Join         []string

	Store    *store.Store
	Registry *actors.Registry
	Shared   *shared.Map
	Catalog  *Catalog
	Limits   mailbox.Limits
	Log      *slog.Logger
}

// Cluster is this agent's part in a cluster. It is safe for concurrent use.
type Cluster struct {
	Config
	self      card
	directory *directory
	transport *transport
	members   *memberlist.Memberlist
	router    *actor.PID
	nag       *nag

	started chan struct{} // closed once members is set, or never will be
	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup

	mu       sync.Mutex
	couriers map[string]*courier // by the other agent's identity

	sent, received atomic.Uint64
}

// Start opens the cluster ports, and tries briefly to reach the other agents.
func Start(config Config) (*Cluster, error) {
	now, _ := config.Store.Now()
	c := &Cluster{
		Config: config, nag: newNag(config.Log), started: make(chan struct{}), couriers: map[string]*courier{},
		self: card{
			Identity: config.Store.Identity(), Boot: int64(now), Name: config.Name,
			Gossip: config.Gossip.String(), Peer: config.Peer.String(),
		},
	}
	var err error
	if c.directory, err = loadDirectory(config.Store); err != nil {
		return nil, err
	}
	c.ctx, c.stop = context.WithCancel(context.Background())
	if err := c.open(); err != nil {
		c.stop()
		return nil, err
	}
	c.Shared.Watch(forgottenPrefix, c.onForgotten)
	c.Shared.OnUpdate(c.Catalog.touch)
	c.resumeOutboxes()
	c.workers.Go(c.announce)
	c.join()
	return c, nil
}

func (c *Cluster) open() error {
	defer close(c.started)
	keys, err := deriveKeys(c.Key)
	if err != nil {
		return err
	}
	c.transport = newTransport(c.nag)
	r := &router{Cluster: c} // one state for all lives of the actor: it is rebuilt from news
	if c.router, err = c.transport.spawnRouter(r, func(address string) { c.post(linkLost{address}) }); err != nil {
		return err
	}
	if err := c.transport.listen(c.Peer, keys, c.directory.uses); err != nil {
		return err
	}
	if c.members, err = c.startMembership(keys); err != nil {
		c.transport.close()
	}
	return err
}

// Close says goodbye and closes the cluster ports. Puts that still wait for
// another agent are answered as queued.
func (c *Cluster) Close() {
	c.mu.Lock() // so that no courier starts from now on
	c.stop()
	c.mu.Unlock()
	c.workers.Wait()
	c.leave()
	c.transport.close()
	_ = c.transport.system.Root.StopFuture(c.router).Wait()
}

func (c *Cluster) post(e event) { c.transport.system.Root.Send(c.router, e) }

// Traffic counts the messages that other agents have stored for this one, and this one for them.
func (c *Cluster) Traffic() (sent, received uint64) { return c.sent.Load(), c.received.Load() }

// Holders appends the other agents that are known to have a mailbox.
func (c *Cluster) Holders(name string, found []Route) []Route {
	return c.directory.holders(name, found)
}

// Subscribers appends the other agents' mailboxes that are bound to a topic.
func (c *Cluster) Subscribers(topic string, found []Route) []Route {
	return c.directory.subscribers(topic, found)
}

// Agents lists the other agents, in no order.
func (c *Cluster) Agents() []Agent { return c.directory.agents() }
