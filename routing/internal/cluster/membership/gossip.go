package membership

import (
	"fmt"
	"log"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/lyra-mq/lyra/routing/internal/cluster/throttle"
	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
)

// startGossip opens the cluster port.
func (n *Node) startGossip() (*memberlist.Memberlist, error) {
	logger := log.New(memberlistLog{n.config.Log, n.warnings}, "", 0)
	host, port := n.config.Gossip.Addr().String(), int(n.config.Gossip.Port())
	plain, err := memberlist.NewNetTransport(&memberlist.NetTransportConfig{BindAddrs: []string{host}, BindPort: port, Logger: logger})
	if err != nil {
		return nil, errListen("cluster-port", n.config.Gossip, err)
	}
	sockets := newGossipSockets(plain, n.config.Gossip.Addr())
	config := memberlist.DefaultLANConfig()
	config.Name = memberName(n.self)
	config.Transport = sockets
	config.BindAddr, config.BindPort, config.AdvertiseAddr, config.AdvertisePort = host, port, host, port
	config.SecretKey = n.keys.gossip
	config.TCPTimeout = joinTimeout
	config.EnableCompression = false // its LZW allocates 64 KB for each datagram
	config.Logger = logger
	config.Delegate, config.Events, config.Ping = delegate{n}, delegate{n}, delegate{n}
	members, err := memberlist.Create(config)
	if err != nil {
		_ = sockets.Shutdown()
	}
	return members, err
}

// memberName makes each run a member of its own. memberlist refuses a name that
// comes back at another address before it has seen the old one die.
func memberName(run wire.Member) string { return fmt.Sprintf("%s.%x", run.Identity, run.Boot) }

// memberSet is the runs that memberlist lists as running. It is a copy, because
// memberlist changes the nodes that it hands out under a lock of its own.
type memberSet struct {
	mu   sync.Mutex
	runs map[wire.Member]bool
}

func (s *memberSet) set(run wire.Member, alive bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if delete(s.runs, run); alive {
		s.runs[run] = true
	}
}

func (s *memberSet) has(run wire.Member) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.runs[run]
}

func (s *memberSet) all() []wire.Member {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.runs))
}

// memberlistLog passes on the library's lines. What matters of them is logged
// in our own words elsewhere, but for a wrong key.
type memberlistLog struct {
	log      *slog.Logger
	warnings *throttle.Log
}

func (m memberlistLog) Write(line []byte) (int, error) {
	text := strings.TrimSpace(string(line))
	if lower := strings.ToLower(text); strings.Contains(lower, "crypt") {
		m.warnings.Warn("refused traffic on the cluster port: it is not encrypted with this cluster's key", "said", text)
	} else {
		m.log.Debug("memberlist", "said", text)
	}
	return len(line), nil
}

// delegate is called with memberlist's locks held, so it only posts to the router actor.
type delegate struct{ node *Node }

func (d delegate) NodeMeta(int) []byte { return wire.Encode(&d.node.self) }

func (d delegate) NotifyJoin(member *memberlist.Node) { d.changed(member, true) }

func (d delegate) NotifyLeave(member *memberlist.Node) { d.changed(member, false) }

func (d delegate) changed(member *memberlist.Node, alive bool) {
	run, err := wire.Decode[wire.Member](member.Meta)
	if err != nil {
		d.node.warnings.Warn("ignored a member whose description this agent cannot read", "address", member.Address(), "error", err)
		return
	}
	d.node.running.set(*run, alive)
	d.node.Post(func() { d.node.memberChanged(*run, alive) })
}

func (d delegate) NotifyMsg(data []byte) {
	if e := d.node.decode(data); e != nil {
		d.node.Post(func() { d.node.receive(e) })
	}
}

// AckPayload puts the handler's summary on the answer to every probe. That makes
// up for any lost datagram in the end, at a constant cost.
func (d delegate) AckPayload() []byte {
	return wire.Encode(&wire.Envelope{From: d.node.self, Update: d.node.handler.Summary()})
}

func (d delegate) NotifyPingComplete(_ *memberlist.Node, _ time.Duration, payload []byte) {
	d.NotifyMsg(payload)
}

func (delegate) NotifyUpdate(*memberlist.Node)   {} // A run's description never changes.
func (delegate) GetBroadcasts(_, _ int) [][]byte { return nil }
func (delegate) LocalState(bool) []byte          { return nil }
func (delegate) MergeRemoteState([]byte, bool)   {}

// Announce sends an update in a datagram to each of these agents.
func (n *Node) Announce(u *wire.Update, agents ...wire.Member) {
	data := wire.Encode(&wire.Envelope{From: n.self, Update: u})
	for _, to := range agents {
		if address, err := netip.ParseAddrPort(to.Gossip); err == nil {
			_ = n.members.SendBestEffort(&memberlist.Node{Addr: address.Addr().AsSlice(), Port: address.Port()}, data)
		}
	}
}

// leave closes the cluster port. It tells the others itself, because memberlist's
// events do not say whether a member left or died, and Leave would wait for rounds of gossip.
func (n *Node) leave(others []wire.Member) {
	n.Announce(&wire.Update{Leaving: true}, others...)
	_ = n.members.Leave(time.Millisecond)
	_ = n.members.Shutdown()
}
