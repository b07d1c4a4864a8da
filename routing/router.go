// Package routing decides where a message goes: to which mailboxes, on which
// agents, by name, by topic or through an exchange. It is the only way in for
// the front ends: each client gets a Session, which checks its rights and
// bounds what it has in flight. It imports packages actors and mailbox.
package routing

import (
	"cmp"
	"context"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/access"
	"github.com/lyra-mq/lyra/routing/internal/backpressure"
	"github.com/lyra-mq/lyra/routing/internal/cluster"
	"github.com/lyra-mq/lyra/routing/internal/exchange"
	"github.com/lyra-mq/lyra/routing/internal/handle"
	"github.com/lyra-mq/lyra/routing/internal/replication"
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
	// MaxHops is how many exchanges a message may pass through. Zero means 17.
	MaxHops int
	// ReplaceAfter is how long a holder of replicated mailboxes may be dead before
	// a spare one gets its copies. Zero means ten minutes.
	ReplaceAfter time.Duration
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
	config Config
	store  *store.Store
	// registry runs the actors. Requests do not use it: they find a handle in mailboxes.
	registry  *actors.Registry
	mailboxes handle.Finder
	budget    *backpressure.Budget
	shared    *shared.Map
	exchanges *exchange.Manager
	// replication is the source of the mailboxes that are not local.
	replication *replication.Node
	jobs        jobs
	// unverified is the memory for requests that are read before their login.
	unverified *backpressure.Budget
	// Both are nil for an agent that runs alone.
	catalog *cluster.Catalog
	cluster *cluster.Cluster

	// owning keeps an ephemeral mailbox from changing hands while its old owner
	// abandons it. The order of locking is owning, the registry's lock, mu.
	owning    sync.Mutex
	mu        sync.Mutex
	ephemeral map[handle.Mailbox]ownership
	watchers  []func(name, who string)
}

// Start loads the agent's mailboxes and bindings, and sets them going.
func Start(config Config) (*Router, error) {
	if config.Limits == (mailbox.Limits{}) {
		config.Limits = mailbox.DefaultLimits()
	}
	if config.MaxHops < 0 {
		return nil, mailbox.ErrInvalid.With("the hop limit is negative")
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
		budget:     backpressure.NewBudget(config.Limits.RequestTimeout / 2),
		unverified: backpressure.NewBudget(config.Limits.RequestTimeout / 2),
		ephemeral:  map[handle.Mailbox]ownership{},
	}
	r.jobs.ctx, r.jobs.cancel = context.WithCancel(context.Background())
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
	events := handle.Events{Declared: r.declared, Abandoned: r.abandoned, Bound: r.catalog.SetBinding}
	if r.mailboxes.Local, err = handle.LoadLocal(r.store, r.registry, r.config.Limits.Bindings, events); err != nil {
		return err
	}
	for name, settings := range map[string]mailbox.Settings{mailbox.Default: {}, mailbox.Undeliverable: {Transit: true}} {
		if _, _, err := r.registry.Declare(name, settings, nil); err != nil {
			return err
		}
	}
	r.replication, err = replication.Load(replication.Config{
		Name: r.config.Name, Store: r.store, Registry: r.registry, Local: r.mailboxes.Local, Catalog: r.catalog,
		Limits: r.config.Limits, Log: r.config.Log, ReplaceAfter: cmp.Or(r.config.ReplaceAfter, defaultReplaceAfter),
	})
	if err != nil {
		return err
	}
	r.mailboxes.Elsewhere = r.replication
	if err := r.joinCluster(); err != nil {
		return err
	}
	if err := r.startReplication(); err != nil {
		return err
	}
	r.exchanges = exchange.Start(exchange.Config{
		Shared: r.shared, Compile: compileExchange, Sources: exchangeSources{r}, Deliver: r.deliver,
		System: r.registry.System(), MaxHops: cmp.Or(r.config.MaxHops, defaultMaxHops), Limits: r.config.Limits, Log: r.config.Log,
	})
	return r.store.Sync(nil)
}

// BeginStop must come before an agent ends its connections: see actors.Registry.BeginStop.
func (r *Router) BeginStop() {
	r.jobs.stop()
	r.registry.BeginStop()
	if r.replication != nil {
		r.replication.BeginStop()
	}
}

// Close stops every actor, and fails the takes that still wait. The store stays open.
func (r *Router) Close() {
	r.BeginStop() // exchanges use mailboxes too
	r.jobs.running.Wait()
	if r.exchanges != nil {
		r.exchanges.Close()
	}
	if r.replication != nil {
		r.replication.Close()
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

// declared tells the other agents of a new local mailbox.
func (r *Router) declared(m handle.Mailbox) {
	if !mailbox.IsSystem(m.Name()) {
		r.catalog.SetMailbox(m.Name(), true)
	}
	if r.replication != nil { // or it will look at all names when it has loaded
		r.replication.Declared(m.Name())
	}
}

// abandoned tells a local mailbox's owner and the other agents that it has gone.
func (r *Router) abandoned(m handle.Mailbox) {
	r.disown(m)
	if !mailbox.IsSystem(m.Name()) {
		r.catalog.SetMailbox(m.Name(), false)
	}
}
