package replication

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/routing/internal/cluster"
	"github.com/lyra-mq/lyra/routing/internal/replication/link"
)

const dialTimeout = 2 * time.Second

// hello is the first frame on a link, from each end in turn.
type hello struct {
	Lane           lane
	Identity, Name string
	// To is an identity. Another agent may have taken over the address.
	To string
	// At is the sender's member ID and run, and Seen the last that it saw of the receiver.
	At, Seen mark
	Plan     []byte
	// Found is set on the founding lane, and on the greetings that gather the founders' member IDs.
	Found *wish `msgpack:",omitempty"`
	// Onward is set on the relay lane, to the identity of the third agent.
	Onward string `msgpack:",omitempty"`
}

var (
	errStranger  = errors.New("the agent at that address is not the one that was wanted")
	errForgotten = errors.New("this agent has forgotten what the other has seen it confirm")
)

func (n *Node) sayHello(conn *link.Conn, to *peer, h hello) {
	self := n.self.Load()
	h.Identity, h.Name, h.To, h.Seen = n.config.Store.Identity(), n.config.Name, to.identity, to.seen()
	h.At = mark{Member: self.Member, Run: self.current().Number, RunID: self.current().ID}
	if p := n.plan.Load(); p != nil {
		h.Plan = encodeRow(p)
	}
	link.SendValue(conn, link.Hello, &h)
}

// hearHello reads another agent's hello, and does all that must come before any message between holders.
func (n *Node) hearHello(conn *link.Conn) (*hello, error) {
	h, err := link.ReadValue[hello](conn, link.Hello)
	if err != nil {
		return nil, err
	}
	if own := n.config.Store.Identity(); h.To != own || h.Identity == own {
		return nil, errStranger
	}
	if self := n.self.Load(); self.hasForgotten(h.Seen, n.config.Store.Commits()) {
		n.rejoin(self.Member, h.Seen.Member)
		return nil, errForgotten
	}
	if len(h.Plan) == 0 {
		return h, nil
	}
	p, err := parsePlan(h.Plan)
	if err != nil {
		return nil, err
	}
	return h, n.adopt(p)
}

// dial opens a link. The caller closes it.
func (n *Node) dial(ctx context.Context, to *peer, greeting hello) (*link.Conn, *hello, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	raw, err := n.network.Dial(ctx, to.identity)
	if err != nil {
		return nil, nil, err
	}
	return n.shakeHands(ctx, link.New(raw), to, greeting)
}

// shakeHands exchanges hellos on a new link, which it closes if that fails.
func (n *Node) shakeHands(ctx context.Context, conn *link.Conn, to *peer, greeting hello) (*link.Conn, *hello, error) {
	keep, member := context.AfterFunc(ctx, conn.Close), n.self.Load().Member
	n.sayHello(conn, to, greeting)
	answer, err := n.hearHello(conn)
	if err == nil && (!keep() || answer.Identity != to.identity || member != n.self.Load().Member) {
		err = errStranger
	}
	if err != nil {
		conn.Close()
		return nil, nil, err
	}
	return conn, answer, nil
}

// accept serves a link that another agent has opened.
func (n *Node) accept(raw net.Conn) {
	conn := link.New(raw)
	served := n.spawn(func() {
		defer n.peers.track(conn)()
		h, err := n.hearHello(conn)
		if err != nil && !errors.Is(err, errOtherSet) {
			return
		}
		if h.Found != nil && slices.Contains(h.Found.Holders, n.config.Name) && n.keepMemberID() != nil {
			return
		}
		from := n.peers.get(h.Identity)
		number := from.accepted.Add(1)  // before the answer, so that any link which replaces this one has a higher number
		n.sayHello(conn, from, hello{}) // also to an agent of another set, so that it says why too
		switch holder := n.holder.Load(); {
		case err == nil && h.Lane == foundingLane && h.Found != nil:
			n.serveFounding(conn, *h.Found)
		case err != nil || holder == nil || len(h.Plan) == 0 || h.Lane == greetingLane:
		case h.Lane == relayLane:
			n.relay(conn, n.peers.get(h.Onward))
			return
		case h.Lane == snapshotLane:
			holder.ReceiveSnapshot(h.At.Member, conn)
		default:
			n.poke() // it is up, so dial it now
			n.serveLink(conn, from, h, number)
			return
		}
		for err = nil; err == nil; { // the other end closes, once it has read all
			_, _, err = conn.Read()
		}
	})
	if !served {
		conn.Close()
	}
}

// ableAgents returns the other agents that are alive and can replicate.
func (n *Node) ableAgents() (able []cluster.Agent) {
	for _, a := range n.network.Agents() {
		if a.State == cluster.Alive && a.CanReplicate {
			able = append(able, a)
		}
	}
	return able
}

// greetAll exchanges hellos with the live agents, and so learns of any plan. It returns the answers.
// founding is nil unless their member IDs are for a first plan.
func (n *Node) greetAll(ctx context.Context, founding *wish) (answers []*hello) {
	var mu sync.Mutex
	var greetings sync.WaitGroup
	for _, a := range n.ableAgents() {
		greetings.Go(func() {
			conn, answer, err := n.dial(ctx, n.peers.get(a.Identity), hello{Lane: greetingLane, Found: founding})
			if err == nil {
				conn.Close()
				mu.Lock()
				defer mu.Unlock()
				answers = append(answers, answer)
			}
		})
	}
	greetings.Wait()
	return answers
}
