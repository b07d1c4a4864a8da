// Package routing decides where a message goes: to which mailboxes, on which
// agents, by name, by topic or through an exchange. It is also the one door for
// the front ends: each client gets a Session, which checks its rights and
// bounds what it has in flight. It imports packages actors and mailbox.
package routing

import (
	"context"
	"log/slog"
	"net/netip"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/access"
	"github.com/lyra-mq/lyra/routing/internal/cluster"
	"github.com/lyra-mq/lyra/routing/internal/shared"
)

// Config is what a Router needs. Only Store is required.
type Config struct {
	Store *store.Store
	// Name is what the agent is called.
	Name string
	// Limits are mailbox.DefaultLimits if zero.
	Limits mailbox.Limits
	Users  *access.Users
	Log    *slog.Logger
	// Cluster is nil for an agent that runs alone.
	Cluster *ClusterConfig
}

// ClusterConfig is how an agent finds the others.
type ClusterConfig struct {
	// Key is the secret that all agents share.
	Key []byte
	// Gossip and Peer are the addresses of the two cluster ports.
	Gossip, Peer netip.AddrPort
	// Join is the Gossip addresses of any other agents, as host:port.
	Join []string
}

// Router is an agent without its front ends. It is safe for concurrent use.
type Router struct {
	config    Config
	store     *store.Store
	registry  *actors.Registry
	bindings  *bindings
	shared    *shared.Map
	exchanges *exchanges
	// Both are nil for an agent that runs alone.
	catalog *cluster.Catalog
	cluster *cluster.Cluster

	// inFlight bounds the bytes between clients and the disk, and intake and outlet
	// those of large requests and replies. inFlight drains by itself, so it is
	// safe to wait for it while holding another.
	inFlight, intake, outlet *semaphore.Weighted

	// owning keeps an ephemeral mailbox from changing hands while its old owner
	// abandons it. It comes before the registry's lock, and mu comes after.
	owning    sync.Mutex
	mu        sync.Mutex
	ephemeral map[*actors.Mailbox]ownership
	watchers  []func(name, who string)
}

// Start loads the agent's mailboxes and bindings, and sets them going.
func Start(config Config) (*Router, error) {
	if config.Limits == (mailbox.Limits{}) {
		config.Limits = mailbox.DefaultLimits()
	}
	if config.Log == nil {
		config.Log = slog.New(slog.DiscardHandler)
	}
	registry, err := actors.Start(config.Store, config.Limits, config.Log)
	if err != nil {
		return nil, err
	}
	r := &Router{
		config: config, store: config.Store, registry: registry,
		inFlight: semaphore.NewWeighted(agentWindow), intake: semaphore.NewWeighted(largeBytes), outlet: semaphore.NewWeighted(largeBytes),
		ephemeral: map[*actors.Mailbox]ownership{},
	}
	if err := r.load(); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *Router) load() (err error) {
	if r.shared, err = shared.Load(r.store); err != nil {
		return err
	}
	if r.config.Cluster != nil {
		r.catalog = cluster.NewCatalog()
	}
	r.bindings = newBindings(r.store, r.catalog, r.config.Limits.Bindings)
	r.registry.Observe(observer{r})
	if err := r.bindings.load(); err != nil {
		return err
	}
	for name, settings := range map[string]mailbox.Settings{mailbox.Default: {}, mailbox.Undeliverable: {Transit: true}} {
		if _, _, err := r.registry.Declare(name, settings, nil); err != nil {
			return err
		}
	}
	if err := r.joinCluster(); err != nil {
		return err
	}
	r.exchanges = startExchanges(r)
	return r.store.Sync(nil)
}

// BeginStop must come before an agent ends its connections: see actors.Registry.BeginStop.
func (r *Router) BeginStop() { r.registry.BeginStop() }

// Close stops every actor, and fails the takes that still wait. The store stays open.
func (r *Router) Close() {
	r.BeginStop() // exchanges use mailboxes too
	if r.exchanges != nil {
		r.exchanges.close()
	}
	if r.cluster != nil {
		r.cluster.Close()
	}
	r.registry.Close()
}

// Limits returns the limits that front ends must apply while they parse.
func (r *Router) Limits() mailbox.Limits { return r.config.Limits }

// NeedsLogin reports whether there are users.
func (r *Router) NeedsLogin() bool { return r.config.Users != nil }

// durable waits until everything that has taken effect is on the disk.
func (r *Router) durable(ctx context.Context) error {
	return actors.AwaitErr(ctx, func(done func(error)) { r.store.Commit(nil, done) })
}

// local returns a mailbox of this agent's.
func (r *Router) local(name string) (*actors.Mailbox, error) {
	if m := r.registry.Lookup(name); m != nil {
		return m, nil
	}
	return nil, r.missing(name)
}

func (r *Router) missing(name string) error {
	if err := mailbox.CheckWord("mailbox name", name); err != nil {
		return err
	}
	if holders := r.holders(name, nil); len(holders) > 0 {
		return mailbox.ErrNoMailbox.With("%q lives on agent %q, and only puts reach it from here", name, holders[0].AgentName)
	}
	return mailbox.ErrNoMailbox.With("%q is not declared", name)
}

// observer keeps the router's tables in step with the registry.
type observer struct{ *Router }

func (o observer) Declared(m *actors.Mailbox) {
	o.bindings.open(m)
	if !mailbox.IsSystem(m.Name()) {
		o.catalog.SetMailbox(m.Name(), true)
	}
}

func (o observer) Abandoned(m *actors.Mailbox, b *store.Batch) {
	o.bindings.drop(m, b)
	o.disown(m)
	if !mailbox.IsSystem(m.Name()) {
		o.catalog.SetMailbox(m.Name(), false)
	}
}
