// Package replication keeps replicated mailboxes on several agents, and lets
// every agent serve them. Names are hashed onto store.Shards Raft groups, whose
// logs carry the same records that a local mailbox writes to the disk.
//
// A request passes through the sub-packages in this order:
//
//   - forward: the mailbox's handle, on the agent that the client talks to
//   - protocol and link: the way to the shard's leader
//   - leader: the mailbox's actor
//   - holder and package shard: the log, on each agent that has a copy
//
// Package transfer moves messages between logs. This package joins the parts, and
// decides who the holders are, where each shard lives, and who has forgotten what.
package replication

import (
	"context"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/cluster"
	"github.com/lyra-mq/lyra/routing/internal/cluster/throttle"
	"github.com/lyra-mq/lyra/routing/internal/handle"
	"github.com/lyra-mq/lyra/routing/internal/replication/forward"
	"github.com/lyra-mq/lyra/routing/internal/replication/holder"
	"github.com/lyra-mq/lyra/routing/internal/replication/leader"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
	"github.com/lyra-mq/lyra/routing/internal/shard"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

// Network is the other agents. *cluster.Cluster is one.
type Network interface {
	Agents() []cluster.Agent
	Dial(ctx context.Context, identity string) (net.Conn, error)
	HandleStreams(func(net.Conn))
	// HandOver has the outboxes for a name emptied into the replicated mailbox, where their agents are away.
	HandOver(name string)
	// Lists reports whether an agent says that it has a binding, or with the zero filter a mailbox.
	Lists(identity, name string, f topics.Filter) bool
}

// alone is the Network of an agent that is in no cluster.
type alone struct{}

func (alone) Agents() []cluster.Agent                        { return nil }
func (alone) Dial(context.Context, string) (net.Conn, error) { return nil, net.ErrClosed }
func (alone) HandleStreams(func(net.Conn))                   {}
func (alone) HandOver(string)                                {}
func (alone) Lists(string, string, topics.Filter) bool       { return false }

// Config is what a Node needs.
type Config struct {
	Name     string
	Store    *store.Store
	Registry *actors.Registry
	Local    *handle.Local
	// Catalog is what this agent tells the others that it has. It is nil without a cluster.
	Catalog *cluster.Catalog
	Limits  mailbox.Limits
	Log     *slog.Logger
	// ReplaceAfter is how long a holder may be dead before a spare one gets its copies.
	ReplaceAfter time.Duration
}

// Node is this agent's part in replication. Until there are holders it has no
// goroutine and no connection. It is safe for concurrent use.
type Node struct {
	config   Config
	network  Network
	warnings *throttle.Log
	client   *forward.Client
	counters holder.Counters
	peers    peerTable
	local    *localRoute
	gateway  gateway

	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
	wake    chan struct{}
	// begun is closed once there are a network and a plan.
	begun chan struct{}
	// announce has the status sent to the other agents without waiting for its time.
	announce atomic.Bool
	stopping atomic.Bool
	// informing is set while noteInformed writes.
	informing atomic.Bool

	// founding orders the first requests for holders that this agent decides on.
	founding sync.Mutex
	// changing orders changes of self, plan and holder. Each of those is read without it.
	changing sync.Mutex
	self     atomic.Pointer[identity]
	plan     atomic.Pointer[plan]
	holder   atomic.Pointer[holder.Holder]

	leaders     [store.Shards]atomic.Pointer[leader.Leader]
	conversions conversions

	mu     sync.Mutex
	closed bool
	// retired is what the mailboxes of past leaderships have handled.
	retired mailbox.Totals
}

// Load reads what this agent knew of replicated mailboxes. They can be found at once, and are served after Start.
func Load(config Config) (*Node, error) {
	n := &Node{config: config, network: alone{}, warnings: throttle.New(config.Log), wake: make(chan struct{}, 1), begun: make(chan struct{})}
	n.ctx, n.stop = context.WithCancel(context.Background())
	n.local = &localRoute{n}
	if err := n.loadRows(); err != nil {
		return nil, err
	}
	var err error
	n.client, err = forward.Start(forward.Config{
		Store: config.Store, Registry: config.Registry, Limits: config.Limits, Log: config.Log,
		Changed: n.catalogChanged, Attached: n.changed,
	})
	if err != nil {
		return nil, err
	}
	config.Registry.SetElsewhere(n.client.Transfer())
	n.gateway.list(n, n.gateway.open.Load()) // before any other agent can read the catalog, and find the names gone
	n.resumeConversions()
	return n, nil
}

const (
	// startWithin is how long Start waits for the leaders' catalogs.
	startWithin = 2 * time.Second
	// informedWithin is how long it waits if the disk has no complete copy of them.
	informedWithin = 10 * time.Second
)

// Start takes up this agent's part. network is nil without a cluster. It waits a
// moment for the leaders, so that a client's first request finds every replicated mailbox.
func (n *Node) Start(network Network) error {
	if network != nil {
		n.network = network
	}
	began := time.Now()
	ctx, cancel := context.WithTimeout(n.ctx, informedWithin)
	defer cancel()
	if p := n.plan.Load(); p != nil {
		n.changing.Lock()
		err := n.begin(p)
		n.changing.Unlock()
		if err != nil {
			return err
		}
	}
	n.network.HandleStreams(n.accept)
	n.waitUntil(ctx, func() bool { return n.plan.Load() != nil || len(n.ableAgents()) == 0 || len(n.greetAll(ctx, nil)) > 0 })
	// With no other agent alive, only a single holder has anything to wait for.
	if p := n.plan.Load(); p != nil && (len(p.Holders) == 1 || len(n.ableAgents()) > 0) {
		n.waitUntil(ctx, func() bool {
			return n.client.Attached() || !n.self.Load().Uninformed && time.Since(began) > startWithin
		})
	}
	return nil
}

// begin starts a run under a plan, which is this agent's first or the one that it has stored.
func (n *Node) begin(p *plan) error {
	self := n.self.Load().nextRun(n.config.Store)
	self.Uninformed = self.Uninformed || n.plan.Load() == nil
	if err := n.save(self, p); err != nil {
		return err
	}
	n.counters.Synced.Store(n.config.Store.Commits())
	n.client.SetTag(p.tag())
	if err := n.startHolder(); err != nil {
		return err
	}
	close(n.begun)
	n.spawn(n.run)
	return nil
}

func (n *Node) startHolder() error {
	p, self := n.plan.Load(), n.member()
	h, err := holder.Start(holder.Config{
		Store: n.config.Store, Log: n.config.Log, Self: self, Peers: (*holderPeers)(n), Counters: &n.counters,
		Founders: p.founders, Generations: p.Generations, Lead: n.lead, Changed: n.changed, Ticked: n.poke,
		RolledBack: func() { n.spawn(func() { n.rejoin(self.ID, self.ID) }) },
	})
	if err == nil {
		n.holder.Store(h)
	}
	return err
}

func (n *Node) member() shard.Member {
	return shard.Member{ID: n.self.Load().Member, Name: n.config.Name}
}

// spawn runs a function for which Close waits, unless it is too late.
func (n *Node) spawn(f func()) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.closed {
		n.running.Go(f)
	}
	return !n.closed
}

// poke has the control loop look at things again.
func (n *Node) poke() {
	select {
	case n.wake <- struct{}{}:
	default:
	}
}

// changed is poke for something that the other agents should hear of.
func (n *Node) changed() {
	n.announce.Store(true)
	n.poke()
}

// sleep reports whether it has slept for the whole time, which a stop cuts short.
func (n *Node) sleep(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-n.ctx.Done():
		return false
	}
}

// pollEvery is how often a wait for several things at once looks at them.
const pollEvery = 5 * time.Millisecond

// waitUntil reports whether a condition came true before ctx ended.
func (n *Node) waitUntil(ctx context.Context, condition func() bool) bool {
	ticks := time.NewTicker(pollEvery)
	defer ticks.Stop()
	for !condition() {
		select {
		case <-ticks.C:
		case <-ctx.Done():
			return false
		case <-n.ctx.Done():
			return false
		}
	}
	return true
}

func (n *Node) catalogChanged(e protocol.Entry) {
	n.gateway.stale.Store(true)
	if e.Settings != nil {
		n.conversions.note(e.Name)
		n.poke()
	}
}

// BeginStop says that the agent is about to drop its clients, and should be given no leadership.
func (n *Node) BeginStop() {
	n.stopping.Store(true)
	n.client.BeginStop()
	n.changed()
}

// stopStep bounds each wait of a clean stop.
const stopStep = time.Second

// Close hands this agent's leaderships over, and stops.
func (n *Node) Close() {
	n.BeginStop()
	if n.holder.Load() != nil {
		for _, step := range []func() bool{n.client.Idle, n.handedOver} {
			ctx, cancel := context.WithTimeout(context.Background(), stopStep)
			n.waitUntil(ctx, step)
			cancel()
		}
	}
	n.mu.Lock()
	n.closed = true
	n.mu.Unlock()
	n.stop()
	n.client.Close()
	n.peers.close()
	n.changing.Lock()
	if h := n.holder.Load(); h != nil {
		h.Close()
	}
	n.changing.Unlock()
	n.running.Wait()
	for s := range n.leaders {
		if l := n.leaders[s].Load(); l != nil {
			<-l.Closed()
		}
	}
	if n.holder.Load() != nil {
		n.saveMarks()
	}
}
