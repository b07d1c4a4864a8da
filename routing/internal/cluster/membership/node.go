// Package membership knows which agents there are and whether they run, and
// carries envelopes and direct streams to them. It knows nothing of mailboxes.
//
// The router actor alone changes what is known of other agents. Everyone else
// reads that under a lock, so it costs no hop.
package membership

import (
	"context"
	"log/slog"
	"net/netip"
	"sync"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/hashicorp/memberlist"

	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/cluster/throttle"
	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
	"github.com/lyra-mq/lyra/routing/internal/shared"
)

// Config is what a Node needs.
type Config struct {
	Name string
	// Key is the secret that all agents share.
	Key []byte
	// Gossip and Peer are the addresses of the two cluster ports.
	Gossip, Peer netip.AddrPort
	// Join is the Gossip addresses of any other agents.
	Join []string

	Store  *store.Store
	Shared *shared.Map
	Log    *slog.Logger
}

// Handler is the layer above a Node. All its methods but Summary are called on
// the router actor, one at a time, and must not block.
type Handler interface {
	// PeerChanged reports a new run, state or link. The state is Unknown once the agent is forgotten.
	PeerChanged(p Peer)
	// Receive gets each envelope from another agent.
	Receive(e *wire.Envelope)
	// Tick is called every second.
	Tick()
	// Summary returns what this agent adds to its answer to each probe.
	Summary() *wire.Update
}

// Node is this agent as a member of a cluster. It is safe for concurrent use.
type Node struct {
	config    Config
	self      wire.Member
	handler   Handler
	peers     *peerTable
	transport *transport
	streams   streamServer
	keys      keys
	members   *memberlist.Memberlist
	running   memberSet
	router    *actor.PID
	warnings  *throttle.Log

	started chan struct{} // closed when Start returns
	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// New loads the agents that were known at the last stop. It opens no port.
func New(config Config) (*Node, error) {
	now, _ := config.Store.Now()
	n := &Node{
		config: config, warnings: throttle.New(config.Log), started: make(chan struct{}),
		running: memberSet{runs: map[wire.Member]bool{}},
		self: wire.Member{
			Identity: config.Store.Identity(), Boot: int64(now), Name: config.Name,
			Gossip: config.Gossip.String(), Peer: config.Peer.String(), Level: wire.CurrentLevel,
		},
	}
	var err error
	if n.keys, err = deriveKeys(config.Key); err != nil {
		return nil, err
	}
	if n.peers, err = loadPeers(config.Store); err != nil {
		return nil, err
	}
	n.ctx, n.stop = context.WithCancel(context.Background())
	return n, nil
}

// Start opens the cluster ports, and tries briefly to reach the other agents.
func (n *Node) Start(handler Handler) error {
	n.handler = handler
	n.transport = newTransport(n.config.Log, n.warnings)
	err := n.open()
	if err != nil {
		n.stop()
	}
	if close(n.started); err == nil { // Peers lists the members that the join has found once the router has heard of them.
		heard := make(chan struct{})
		n.Post(func() { close(heard) })
		<-heard
	}
	return err
}

func (n *Node) open() (err error) {
	if n.router, err = n.transport.spawnRouter(router{n}, func(l Link) { n.Post(func() { n.linkLost(l) }) }); err != nil {
		return err
	}
	if err := n.transport.listen(n.config.Peer, n.keys, n.peers.uses, n.streams.serve); err != nil {
		return err
	}
	if n.members, err = n.startGossip(); err != nil {
		n.transport.close()
		return err
	}
	n.config.Shared.Watch(forgottenPrefix, n.onForgotten)
	j := n.join()
	if err := n.refuseTwin(); err != nil {
		n.leave(n.running.all())
		n.transport.close()
		return err
	}
	n.workers.Go(j.run)
	return nil
}

// Close tells the other agents that this one is leaving, and closes the cluster ports.
func (n *Node) Close() {
	n.stop()
	n.workers.Wait()
	n.leave(n.Members(true))
	n.transport.close()
	_ = n.transport.system.Root.StopFuture(n.router).Wait()
}

// Self describes this agent.
func (n *Node) Self() wire.Member { return n.self }

// Peer returns another agent. Its state is Unknown if there is none of this identity.
func (n *Node) Peer(identity string) Peer { return n.peers.get(identity) }

// Peers lists the other agents, in no order.
func (n *Node) Peers() []Peer { return n.peers.all() }

// Members lists the other agents that are alive, or those that are not.
func (n *Node) Members(alive bool) (members []wire.Member) {
	for _, p := range n.Peers() {
		if (p.State == Alive) == alive {
			members = append(members, p.Member)
		}
	}
	return members
}

// Post has f called on the router actor.
func (n *Node) Post(f func()) { n.transport.system.Root.Send(n.router, f) }

// Send sends an envelope over the peer port. It arrives at most once.
func (n *Node) Send(to Peer, e *wire.Envelope) {
	e.From, e.To = n.self, to.Identity
	n.transport.send(to.Link, e)
}

// Reply is Send to the run that an envelope came from, if that run can still be reached.
func (n *Node) Reply(to wire.Member, e *wire.Envelope) {
	if l, ok := n.peers.linkTo(to); ok {
		n.Send(Peer{Member: to, Link: l}, e)
	}
}
