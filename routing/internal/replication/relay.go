package replication

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/lyra-mq/lyra/routing/internal/cluster"
	"github.com/lyra-mq/lyra/routing/internal/replication/link"
)

// Two agents that cannot reach each other may both reach a third. That one then relays
// their links, frame by frame. The hellos pass from end to end, so nothing else differs.

const (
	// relayBacklog is the bytes that a relay holds for one direction of a link, beyond one frame.
	relayBacklog = 1 << 20
	// relayAfter is how long direct dials must have failed before a relay is tried, and the time between two
	// tries. An agent that is only restarting is thus reached directly, and a dead one costs few handshakes.
	relayAfter = time.Second
	// directEvery is how often an agent tries whether a relayed link could be direct again.
	directEvery = 5 * time.Second
)

// reach opens a link: directly, or else through another agent. It tries that only for a peer that
// memberlist counts as alive, which is so as long as some agent reaches it.
func (n *Node) reach(to *peer, l lane, mayRelay func() bool) (*route, error) {
	conn, answer, err := n.dial(n.ctx, to, hello{Lane: l})
	if err == nil {
		return &route{conn: conn, member: answer.At.Member}, nil
	}
	if !mayRelay() {
		return nil, err
	}
	relays := slices.DeleteFunc(n.peers.all(), func(p *peer) bool { return p == to || !p.isDirect() })
	if len(relays) == 0 || !slices.ContainsFunc(n.ableAgents(), func(a cluster.Agent) bool { return a.Identity == to.identity }) {
		return nil, err
	}
	if conn, _, err = n.dial(n.ctx, relays[rand.IntN(len(relays))], hello{Lane: relayLane, Onward: to.identity}); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(n.ctx, dialTimeout)
	defer cancel()
	if conn, answer, err = n.shakeHands(ctx, conn, to, hello{Lane: l}); err != nil {
		return nil, err
	}
	return &route{conn: conn, member: answer.At.Member, relayed: true}, nil
}

// mayRelay reports whether it is time to try a relay, after a direct dial has failed.
func (o *outgoing) mayRelay() bool {
	if time.Since(o.relayWait) < relayAfter {
		return false
	}
	o.relayWait = time.Now()
	return true
}

// isDirect reports whether the peer is alive, and reached without a relay.
func (p *peer) isDirect() bool {
	r := p.control.up.Load()
	return r != nil && !r.relayed && p.live() != nil
}

// closeOnceDirect closes a relayed link when a direct dial works, so that the next link is direct.
func (n *Node) closeOnceDirect(up context.Context, to *peer, r *route) {
	for {
		select {
		case <-up.Done():
			return
		case <-time.After(directEvery):
		}
		if direct, _, err := n.dial(up, to, hello{Lane: greetingLane}); err == nil {
			direct.Close()
			r.conn.Close()
			return
		}
	}
}

// relay passes frames between a link and a third agent, until either end closes.
func (n *Node) relay(from *link.Conn, to *peer) {
	if !to.isDirect() {
		return
	}
	ctx, cancel := context.WithTimeout(n.ctx, dialTimeout)
	raw, err := n.network.Dial(ctx, to.identity)
	if cancel(); err != nil {
		return
	}
	onward := link.New(raw)
	defer n.peers.track(onward)()
	n.spawn(func() { passFrames(onward, from) })
	passFrames(from, onward)
}

func passFrames(from, to *link.Conn) {
	defer to.Close()
	for {
		kind, payload, err := from.Read()
		if err != nil {
			return
		}
		if to.Send(kind, payload); to.Drain(relayBacklog) != nil {
			return
		}
	}
}
