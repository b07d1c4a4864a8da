package replication

import (
	"context"
	"errors"
	"time"

	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/replication/leader"
	"github.com/lyra-mq/lyra/routing/internal/replication/link"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
)

// redialAfter is the pause between two dials of one lane.
const redialAfter = 100 * time.Millisecond

// route is a link that this agent has opened. On the data lane it is a forward.Route.
type route struct {
	conn   *link.Conn
	member uint64
	// as is this agent's own member ID, as of before its hello.
	as uint64
	// relayed says that it passes through a third agent.
	relayed bool
}

func (r *route) Send(request *protocol.Request) {
	r.conn.Queue(link.Request, func(b []byte) []byte { return protocol.Append(b, request) })
	r.conn.Flush()
}

// connect dials a lane in the background, unless it is up or being dialled.
// It closes a link that names this agent by an earlier member ID: rejoin misses one that
// is just coming up, and the other end would count this agent as dead for as long as it lasts.
func (n *Node) connect(p *peer, o *outgoing, l lane) {
	as := n.self.Load().Member
	if r := o.up.Load(); r != nil && r.as != as {
		r.conn.Close()
	}
	if o.busy.Swap(true) {
		return
	}
	n.spawn(func() {
		defer time.AfterFunc(redialAfter, func() { o.busy.Store(false) })
		r, err := n.reach(p, l, o.mayRelay)
		if err != nil {
			return
		}
		defer n.peers.track(r.conn)()
		if r.relayed {
			up, cancel := context.WithCancel(n.ctx)
			defer cancel()
			n.spawn(func() { n.closeOnceDirect(up, p, r) })
		}
		r.as = as
		n.peers.setMember(p, r.member)
		o.up.Store(r)
		n.changed()
		n.readReplies(r.conn)
		o.up.Store(nil)
		o.relayWait = time.Now()
		n.poke()
	})
}

// read is conn.Read, and logs the one error that is not a link's ordinary end.
func (n *Node) read(conn *link.Conn) (link.Kind, []byte, error) {
	kind, payload, err := conn.Read()
	if errors.Is(err, link.ErrTooLong) {
		n.warnings.Warn("closed a link to another agent", "error", err)
	}
	return kind, payload, err
}

func (n *Node) readReplies(conn *link.Conn) {
	for {
		kind, payload, err := n.read(conn)
		if err != nil {
			return
		}
		if kind == link.Reply {
			reply, err := protocol.Parse[protocol.Reply](payload)
			if err != nil {
				n.warnings.Warn("cannot read a leader's reply", "error", err)
				return
			}
			n.client.Receive(reply)
		}
	}
}

// remoteClient is a link that another agent has opened, as a leader.Client.
type remoteClient struct {
	identity string
	conn     *link.Conn
}

func (c *remoteClient) Identity() string { return c.identity }

func (c *remoteClient) Reply(reply *protocol.Reply) {
	c.conn.Queue(link.Reply, func(b []byte) []byte { return protocol.Append(b, reply) })
	c.conn.Flush()
}

// serveLink reads the control or the data lane of another agent, until it breaks.
func (n *Node) serveLink(conn *link.Conn, from *peer, h *hello, number uint64) {
	client := &remoteClient{from.identity, conn}
	var last *status
	for {
		kind, payload, err := n.read(conn)
		if err != nil {
			break
		}
		switch kind {
		case link.Raft:
			var synced uint64
			if synced, err = n.holder.Load().Receive(h.At.Member, payload); err == nil {
				from.advance(h.At, synced)
			}
		case link.Request:
			var request *protocol.Request
			if request, err = protocol.Parse[protocol.Request](payload); err == nil {
				err = n.serveUnlessReplaced(from, number, client, request)
			}
		case link.Status:
			last, err = n.receiveStatus(from, h, payload)
		default: // of a later release
		}
		if err != nil {
			n.warnings.Warn("cannot use what another agent sent about replicated mailboxes", "name", h.Name, "error", err)
			break
		}
	}
	from.status.CompareAndSwap(last, nil)
	for s := range n.leaders {
		if l := n.leaders[s].Load(); l != nil {
			l.Disconnect(client)
		}
	}
	n.poke()
}

var errReplaced = errors.New("a request came late, on a link that the agent has since replaced")

// serveUnlessReplaced refuses a request once a later link of its agent has brought one. A late Attach would take over
// the agent's session, and a late put from before its restart would erase the outcomes that keep its puts from being stored twice.
func (n *Node) serveUnlessReplaced(from *peer, linkNumber uint64, client leader.Client, request *protocol.Request) error {
	from.serving.Lock()
	defer from.serving.Unlock()
	if linkNumber < from.latestLink {
		return errReplaced
	}
	from.latestLink = linkNumber
	n.serve(client, request)
	return nil
}

// serve passes a request to the leadership that it is for.
func (n *Node) serve(client leader.Client, request *protocol.Request) {
	if request.Shard >= store.Shards {
		return
	}
	if l := n.leaders[request.Shard].Load(); l != nil {
		l.Serve(client, request)
	} else if request.Op == protocol.Attach {
		leader.Refuse(client, request)
	}
}

// localRoute is the way from this agent to its own leaderships, and back.
type localRoute struct{ node *Node }

func (r *localRoute) Send(request *protocol.Request) { r.node.serve(r, request) }

func (r *localRoute) Identity() string { return r.node.config.Store.Identity() }

func (r *localRoute) Reply(reply *protocol.Reply) { r.node.client.Receive(reply) }
