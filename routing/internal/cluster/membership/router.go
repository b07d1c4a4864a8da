package membership

import (
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
)

// confirmWithin is how long an agent that has been heard from counts as alive
// without memberlist's word. Only memberlist would notice its death.
const confirmWithin = 10 * time.Second

// router is the actor that other agents talk to. The Node's methods in this file run on it.
type router struct{ node *Node }

func (r router) Receive(ctx actor.Context) {
	n := r.node
	if <-n.started; n.ctx.Err() != nil {
		return
	}
	switch message := ctx.Message().(type) {
	case *wrapperspb.BytesValue:
		if e := n.decode(message.GetValue()); e != nil {
			n.receive(e)
		}
	case func():
		message()
	}
}

// decode returns nil for an envelope that cannot be read.
func (n *Node) decode(data []byte) *wire.Envelope {
	e, err := wire.Decode[wire.Envelope](data)
	switch {
	case err != nil:
		n.warnings.Warn("dropped an envelope that this agent cannot read", "from", e.From.Name, "address", e.From.Gossip, "error", err)
	case e.IsUnknown():
		n.warnings.Warn("dropped an envelope of a kind that this agent does not know", "from", e.From.Name, "address", e.From.Gossip)
	default:
		return e
	}
	return nil
}

func (n *Node) receive(e *wire.Envelope) {
	from := e.From
	if from.Identity == n.self.Identity || from.Identity == "" || e.To != "" && e.To != n.self.Identity {
		return
	}
	p := n.Peer(from.Identity)
	// An agent's own word comes before the gossip. Its Boot is lower than the last
	// run's if its data directory and its clock went back in time.
	if p.State == Unknown || from.Boot > p.Boot || from.Boot < p.Boot && p.State != Alive && n.running.has(from) {
		p = n.setState(from, Alive)
		n.peers.confirmBy[from.Identity] = time.Now().Add(confirmWithin)
	}
	switch {
	case from.Boot != p.Boot:
		if e.Shipment != nil && n.admitOtherRun(from) {
			n.handler.Receive(&wire.Envelope{From: from, Shipment: e.Shipment})
		}
	case e.Update != nil && e.Update.Leaving:
		n.setState(p.Member, Left)
	default:
		n.handler.Receive(e)
	}
}

// memberChanged handles memberlist's word that a run has joined or gone.
func (n *Node) memberChanged(run wire.Member, alive bool) {
	p := n.Peer(run.Identity)
	switch current := p.State != Unknown && p.Boot == run.Boot; {
	case run.Identity == n.self.Identity:
		if n.isTwin(run) {
			n.twinChanged(run, alive)
		}
	case !alive:
		if n.dropOtherRun(run); current && p.State == Alive {
			n.setState(p.Member, Dead)
		}
	case current && p.State == Left: // The gossip is older than the agent's own word.
	case current && p.State == Alive:
		delete(n.peers.confirmBy, run.Identity)
	case p.State == Unknown || run.Boot > p.Boot || p.State == Dead:
		delete(n.peers.confirmBy, run.Identity)
		n.setState(run, Alive)
	}
}

func (n *Node) setState(run wire.Member, state State) Peer {
	old := n.Peer(run.Identity)
	if state != old.State || run.Boot != old.Boot {
		n.config.Log.Info("agent "+string(state), "name", run.Name, "address", run.Gossip)
	}
	p := n.peers.set(run, state)
	if old.Link != "" {
		n.transport.drop(old.Link)
	}
	n.handler.PeerChanged(p)
	return p
}

func (n *Node) linkLost(l Link) {
	for _, p := range n.peers.byIdentity {
		if p.Link == l {
			n.setState(p.Member, p.State)
		}
	}
	for run, other := range n.peers.otherRuns {
		if other == l {
			n.dropOtherRun(run)
		}
	}
}

func (n *Node) tick() {
	for identity, p := range n.peers.byIdentity {
		switch deadline, unconfirmed := n.peers.confirmBy[identity]; {
		case p.State != Alive: // It may have been alive here when it was forgotten.
			n.dropIfForgotten(identity)
		case unconfirmed && time.Now().After(deadline):
			// It may have joined memberlist while another run was the current one.
			if delete(n.peers.confirmBy, identity); !n.running.has(p.Member) {
				n.setState(p.Member, Dead)
			}
		}
	}
	n.handler.Tick()
}
