package replication

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/lyra-mq/lyra/routing/internal/replication/link"
)

// lane is what a link is for. Each agent opens its own to each other, and sends on
// those; only the replies to its requests come back the same way.
type lane string

const (
	// controlLane has statuses, heartbeats and votes, which must not wait behind large messages.
	controlLane lane = "control"
	// dataLane has the logs' entries, and requests to leaders.
	dataLane     lane = "data"
	snapshotLane lane = "snapshot"
	// greetingLane ends after the hellos, which are how a plan is first heard of.
	greetingLane lane = "greeting"
	// foundingLane asks an agent to name the first holders.
	foundingLane lane = "founding"
	// relayLane asks an agent to pass all later frames on to a third, and back: see relay.go.
	relayLane lane = "relay"
)

// peer is another agent that can replicate.
type peer struct {
	identity      string
	control, data outgoing
	// status is the latest that it sent on a link that is still up, or nil.
	status atomic.Pointer[status]
	// accepted numbers the links that it opens.
	accepted atomic.Uint64

	// serving is held while one of its requests is served. latestLink is the number of the link that brought the last.
	serving    sync.Mutex
	latestLink uint64

	mu       sync.Mutex
	mark     mark
	advanced bool // since the mark was saved
}

// outgoing is one lane to a peer.
type outgoing struct {
	up atomic.Pointer[route]
	// busy is set from the start of a dial until a moment after the link's end.
	busy atomic.Bool
	// relayWait is when the last link ended, or a relay was last tried. It belongs to whoever has set busy.
	relayWait time.Time
}

func (o *outgoing) conn(member uint64) *link.Conn {
	if r := o.up.Load(); r != nil && r.member == member {
		return r.conn
	}
	return nil
}

// statusLasts is how long an agent counts as alive after its last status.
const statusLasts = 3 * time.Second

// live returns the peer's status if frames are passing both ways, or else nil.
func (p *peer) live() *status {
	if s := p.status.Load(); s != nil && time.Since(s.received) < statusLasts && p.control.conn(s.member) != nil {
		return s
	}
	return nil
}

func (p *peer) seen() mark {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.mark
}

// advance notes how far the peer has got.
func (p *peer) advance(at mark, synced uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if at.Synced = synced; at.Member != p.mark.Member || at.Run > p.mark.Run || at.Run == p.mark.Run && synced > p.mark.Synced {
		p.mark, p.advanced = at, true
	}
}

func (p *peer) takeMark() (m mark, advanced bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	m, advanced, p.advanced = p.mark, p.advanced, false
	return m, advanced
}

// peerTable is the peers, and every link to or from them.
type peerTable struct {
	mu         sync.RWMutex
	byIdentity map[string]*peer
	byMember   map[uint64]*peer
	links      map[*link.Conn]bool
	closed     bool
}

// get returns the peer of an identity, which it adds if need be.
func (t *peerTable) get(identity string) *peer {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byIdentity == nil {
		t.byIdentity, t.byMember = map[string]*peer{}, map[uint64]*peer{}
	}
	if t.byIdentity[identity] == nil {
		t.byIdentity[identity] = &peer{identity: identity}
	}
	return t.byIdentity[identity]
}

func (t *peerTable) setMember(p *peer, member uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.byMember[member] = p
}

func (t *peerTable) member(id uint64) *peer {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.byMember[id]
}

func (t *peerTable) all() []*peer {
	t.mu.RLock()
	defer t.mu.RUnlock()
	all := make([]*peer, 0, len(t.byIdentity))
	for _, p := range t.byIdentity {
		all = append(all, p)
	}
	return all
}

// track has a link closed with the others. The caller calls release when it is done with it.
func (t *peerTable) track(conn *link.Conn) (release func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.links == nil {
		t.links = map[*link.Conn]bool{}
	}
	if t.links[conn] = true; t.closed {
		conn.Close()
	}
	return func() {
		conn.Close()
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.links, conn)
	}
}

func (t *peerTable) closeLinks() {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for conn := range t.links {
		conn.Close()
	}
}

func (t *peerTable) close() {
	t.mu.Lock()
	t.closed = true
	t.mu.Unlock()
	t.closeLinks()
}

// holderPeers is a Node as its holder.Peers.
type holderPeers Node

func (h *holderPeers) Links(member uint64) (control, data *link.Conn) {
	if p := h.peers.member(member); p != nil {
		return p.control.conn(member), p.data.conn(member)
	}
	return nil, nil
}

func (h *holderPeers) DialSnapshot(member uint64) (*link.Conn, error) {
	p := h.peers.member(member)
	if p == nil {
		return nil, errStranger
	}
	r, err := (*Node)(h).reach(p, snapshotLane, func() bool { return true })
	if err != nil {
		return nil, err
	}
	return r.conn, nil
}

func (h *holderPeers) statusOf(member uint64) *status {
	if p := h.peers.member(member); p != nil {
		if s := p.status.Load(); s != nil && s.member == member {
			return s
		}
	}
	return &status{}
}

func (h *holderPeers) IsFull(member uint64) bool { return h.statusOf(member).Full }

func (h *holderPeers) IsStopping(member uint64) bool { return h.statusOf(member).Stopping }
