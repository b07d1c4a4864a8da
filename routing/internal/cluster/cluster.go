// Package cluster joins agents. It only assembles its three parts, each of which
// imports only those before it:
//
//   - membership: which agents run, and the transport between them
//   - directory: which mailboxes and bindings they have
//   - outbox: carrying messages to those mailboxes
//
// A new kind of envelope is a field in package wire and a case in handler.Receive.
package cluster

import (
	"context"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/cluster/directory"
	"github.com/lyra-mq/lyra/routing/internal/cluster/membership"
	"github.com/lyra-mq/lyra/routing/internal/cluster/outbox"
	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
	"github.com/lyra-mq/lyra/routing/internal/shared"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

type (
	// Catalog is this agent's mailboxes and bindings, as the others learn them.
	Catalog = directory.Catalog
	// Route is a mailbox on another agent.
	Route = directory.Route
	// State is whether an agent is running.
	State = membership.State
	// Done gets the outcome of a put to another agent.
	Done = outbox.Done
	// Destination is a mailbox that this agent can put to without an outbox.
	Destination = outbox.Destination
)

// The states of an agent.
const (
	Alive = membership.Alive
	Dead  = membership.Dead
	Left  = membership.Left
)

// NewCatalog returns an empty catalog.
func NewCatalog() *Catalog { return directory.NewCatalog() }

// ParseOutbox returns the identity of the agent, and the name of the mailbox,
// that an outbox is for. ok is false for any other mailbox.
func ParseOutbox(name string) (agent, target string, ok bool) { return outbox.ParseName(name) }

// Config is what a Cluster needs.
type Config struct {
	Name         string
	Key          []byte
	Gossip, Peer netip.AddrPort
	Join         []string

	Store    *store.Store
	Registry *actors.Registry
	// Find is outbox.Config.Find. If it is nil, names are looked up in Registry.
	Find func(name string) Destination
	// Replicated is outbox.Config.Replicated.
	Replicated func(name string) Destination
	Shared     *shared.Map
	Catalog    *Catalog
	Limits     mailbox.Limits
	Log        *slog.Logger
}

func (c Config) find(name string) Destination {
	if c.Find != nil {
		return c.Find(name)
	}
	if m := c.Registry.Lookup(name); m != nil {
		return m
	}
	return nil
}

// Cluster is this agent's part in a cluster. It is safe for concurrent use.
type Cluster struct {
	store     *store.Store
	node      *membership.Node
	directory *directory.Directory
	outboxes  *outbox.Set

	ctx       context.Context
	stop      context.CancelFunc
	announcer sync.WaitGroup
}

// Start opens the cluster ports, and tries briefly to reach the other agents.
func Start(config Config) (*Cluster, error) {
	node, err := membership.New(membership.Config{
		Name: config.Name, Key: config.Key, Gossip: config.Gossip, Peer: config.Peer, Join: config.Join,
		Store: config.Store, Shared: config.Shared, Log: config.Log,
	})
	if err != nil {
		return nil, err
	}
	routes, err := directory.Load(node, config.Catalog, config.Shared, config.Store, config.Log)
	if err != nil {
		return nil, err
	}
	outboxes := outbox.New(outbox.Config{
		Node: node, Directory: routes, Registry: config.Registry, Find: config.find, Replicated: config.Replicated,
		Limits: config.Limits, Log: config.Log,
	})
	if err := node.Start(handler{routes, outboxes}); err != nil {
		outboxes.Close()
		return nil, err
	}
	outboxes.Resume()
	c := &Cluster{store: config.Store, node: node, directory: routes, outboxes: outboxes}
	c.ctx, c.stop = context.WithCancel(context.Background())
	c.announcer.Go(func() { routes.Announce(c.ctx) })
	return c, nil
}

// Close leaves the cluster and closes its ports. Puts that still wait for
// another agent are answered as queued.
func (c *Cluster) Close() {
	c.stop()
	c.outboxes.Close()
	c.announcer.Wait()
	c.node.Close()
}

// handler passes what the membership layer reports to the two parts above it.
type handler struct {
	*directory.Directory
	outboxes *outbox.Set
}

func (h handler) PeerChanged(p membership.Peer) {
	h.Directory.PeerChanged(p)
	h.outboxes.PeerChanged(p)
}

func (h handler) Receive(e *wire.Envelope) {
	switch {
	case e.Update != nil:
		h.outboxes.RoutesGone(e.From.Identity, h.Learn(e.From.Identity, e.Update))
	case e.Fetch != nil:
		h.Answer(e.From, e.Fetch)
	case e.Shipment != nil:
		h.outboxes.Receive(e.From, e.Shipment)
	case e.Result != nil:
		h.outboxes.Settle(e.From.Identity, e.Result)
	}
}

// Agent describes another agent.
type Agent struct {
	Identity, Name, Address string
	State                   State
	Mailboxes               int
	// CanReplicate is whether its latest known run takes direct streams.
	CanReplicate bool
}

// Agents lists the other agents, in no order.
func (c *Cluster) Agents() (agents []Agent) {
	for _, p := range c.node.Peers() {
		agents = append(agents, Agent{p.Identity, p.Name, p.Gossip, p.State, c.directory.Count(p.Identity), p.Level >= wire.LevelReplication})
	}
	return agents
}

const (
	// rerouteWait is how long Forget waits for this agent's outboxes to be dealt with.
	rerouteWait = 10 * time.Second
	reroutePoll = 5 * time.Millisecond
)

// Forget has every agent drop the agents of this name that are not alive.
func (c *Cluster) Forget(ctx context.Context, name string) error {
	identities, err := c.node.Forget(name)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, rerouteWait)
	defer cancel()
	for _, identity := range identities {
		for c.remembers(identity) && ctx.Err() == nil {
			time.Sleep(reroutePoll)
		}
	}
	return c.store.Sync(nil)
}

// remembers reports whether anything is left of an agent that has not come back.
func (c *Cluster) remembers(identity string) bool {
	if state := c.node.Peer(identity).State; state != membership.Unknown {
		return state != Alive
	}
	return c.directory.Count(identity) > 0 || c.outboxes.HasOutboxes(identity)
}

// Dial opens a direct stream to an agent: see membership.Node.Dial.
func (c *Cluster) Dial(ctx context.Context, identity string) (net.Conn, error) {
	return c.node.Dial(ctx, identity)
}

// HandleStreams sets the receiver of direct streams: see membership.Node.HandleStreams.
func (c *Cluster) HandleStreams(handle func(net.Conn)) { c.node.HandleStreams(handle) }

// Holders appends the other agents that are known to have a mailbox.
func (c *Cluster) Holders(name string, found []Route) []Route {
	return c.directory.Holders(name, found)
}

// Search is Holders after asking the live agents.
func (c *Cluster) Search(name string) []Route { return c.directory.Search(c.ctx, name) }

// Subscribers appends the other agents' mailboxes that are bound to a topic.
func (c *Cluster) Subscribers(topic string, found []Route) []Route {
	return c.directory.Subscribers(topic, found)
}

// Mailboxes returns the names with a prefix that other agents are known to have, in no order.
func (c *Cluster) Mailboxes(prefix string) []string { return c.directory.Names(prefix) }

// Put stores a batch in the outbox for a route: see outbox.Set.Put.
func (c *Cluster) Put(to Route, put actors.Put, copies string, stored func(), done Done) {
	c.outboxes.Put(to, put, copies, stored, done)
}

// Queue stores single messages in the outbox for a route: see outbox.Set.Queue.
func (c *Cluster) Queue(to Route, messages []*mailbox.Message, done Done) {
	c.outboxes.Queue(to, messages, done)
}

// Lists is directory.Directory.Lists.
func (c *Cluster) Lists(identity, name string, f topics.Filter) bool {
	return c.directory.Lists(identity, name, f)
}

// HandOver says that a name is replicated: see outbox.Set.HandOver.
func (c *Cluster) HandOver(name string) { c.outboxes.HandOver(name) }

// Traffic counts the messages that other agents have stored for this one, and this one for them.
func (c *Cluster) Traffic() (sent, received uint64) { return c.outboxes.Traffic() }
