package cluster

import (
	"fmt"
	"log"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"
	"github.com/vmihailenco/msgpack/v5"
)

const (
	joinTimeout = 3 * time.Second
	// firstJoin is how long Start waits for the other agents.
	firstJoin = time.Second
	healEvery = time.Second
	// healAtOnce bounds the attempts in one round, whatever the number of dead agents.
	healAtOnce = 4
)

func (c *Cluster) startMembership(k keys) (*memberlist.Memberlist, error) {
	logger := log.New(memberlistLog{c.nag}, "", 0)
	host, port := c.Gossip.Addr().String(), int(c.Gossip.Port())
	sockets, err := memberlist.NewNetTransport(&memberlist.NetTransportConfig{BindAddrs: []string{host}, BindPort: port, Logger: logger})
	if err != nil {
		return nil, errListen("cluster-port", c.Gossip, err)
	}
	config := memberlist.DefaultLANConfig()
	config.Name = memberName(c.self)
	config.Transport = gossipSockets{sockets, c.Gossip.Addr()}
	config.BindAddr, config.BindPort, config.AdvertiseAddr, config.AdvertisePort = host, port, host, port
	config.SecretKey = k.gossip
	config.TCPTimeout = joinTimeout
	config.EnableCompression = false // its LZW allocates 64 KB for each datagram
	config.Logger = logger
	config.Delegate, config.Events, config.Ping = delegate{c}, delegate{c}, delegate{c}
	members, err := memberlist.Create(config)
	if err != nil {
		_ = sockets.Shutdown()
	}
	return members, err
}

// memberName makes each run a member of its own. memberlist refuses a name that
// comes back at another address before it has seen the old one die.
func memberName(who card) string { return fmt.Sprintf("%s.%x", who.Identity, who.Boot) }

func (c *Cluster) isMember(who card) bool {
	name := memberName(who)
	return slices.ContainsFunc(c.members.Members(), func(node *memberlist.Node) bool { return node.Name == name })
}

// gossipSockets dials from the advertised address.
type gossipSockets struct {
	*memberlist.NetTransport
	source netip.Addr
}

func (g gossipSockets) DialAddressTimeout(to memberlist.Address, timeout time.Duration) (net.Conn, error) {
	return dialerFrom(g.source, timeout).Dial("tcp", to.Addr)
}

// memberlistLog passes on the library's lines. What matters of them is logged
// in our own words elsewhere, but for a wrong key.
type memberlistLog struct{ nag *nag }

func (m memberlistLog) Write(line []byte) (int, error) {
	text := strings.TrimSpace(string(line))
	if lower := strings.ToLower(text); strings.Contains(lower, "crypt") {
		m.nag.warn("refused traffic on the cluster port: it is not encrypted with this cluster's key", "said", text)
	} else {
		m.nag.log.Debug("memberlist", "said", text)
	}
	return len(line), nil
}

// delegate is called with memberlist's locks held, so it only posts to the router.
type delegate struct{ *Cluster }

func (d delegate) NodeMeta(int) []byte { return encode(&d.self) }

func (d delegate) NotifyJoin(node *memberlist.Node) { d.changed(node, true) }

func (d delegate) NotifyLeave(node *memberlist.Node) { d.changed(node, false) }

func (d delegate) changed(node *memberlist.Node, alive bool) {
	var who card
	if msgpack.Unmarshal(node.Meta, &who) == nil {
		d.post(memberChanged{who, alive})
	}
}

func (d delegate) NotifyMsg(data []byte) {
	if e := d.decode(data); e != nil {
		d.post(e)
	}
}

// AckPayload puts the versions on every probe's answer. That mends any gap in
// the end, at a cost that does not depend on the number of mailboxes.
func (d delegate) AckPayload() []byte {
	return encode(&envelope{From: d.self, News: &news{Version: d.Catalog.current(), Digest: d.Shared.Digest()}})
}

func (d delegate) NotifyPingComplete(_ *memberlist.Node, _ time.Duration, payload []byte) {
	d.NotifyMsg(payload)
}

func (delegate) NotifyUpdate(*memberlist.Node)   {} // a member's card never changes
func (delegate) GetBroadcasts(_, _ int) [][]byte { return nil }
func (delegate) LocalState(bool) []byte          { return nil }
func (delegate) MergeRemoteState([]byte, bool)   {}

func (c *Cluster) decode(data []byte) *envelope {
	e := new(envelope)
	if err := msgpack.Unmarshal(data, e); err != nil {
		c.Log.Debug("dropped a malformed envelope", "error", err)
		return nil
	}
	return e
}

// tell sends news in a datagram to each of these agents.
func (c *Cluster) tell(n *news, agents ...card) {
	data := encode(&envelope{From: c.self, News: n})
	for _, to := range agents {
		if address, err := netip.ParseAddrPort(to.Gossip); err == nil {
			_ = c.members.SendBestEffort(&memberlist.Node{Addr: address.Addr().AsSlice(), Port: address.Port()}, data)
		}
	}
}

// leave tells the others itself, because memberlist's events do not say whether
// a member left or died, and Leave would wait for rounds of gossip.
func (c *Cluster) leave() {
	c.tell(&news{Leaving: true}, c.directory.cards(true)...)
	_ = c.members.Leave(time.Millisecond)
	_ = c.members.Shutdown()
}

// joiner reaches for the agents that are not members: the -join addresses that
// have not answered yet, and those that were members once. memberlist forgets a
// dead member, so without this a healed partition would stay two clusters.
type joiner struct {
	*Cluster

	mu     sync.Mutex
	seeds  map[string]bool
	trying map[string]bool
}

// join waits a moment for the first round, so that an agent which has just
// started knows the cluster, and goes on in the background.
func (c *Cluster) join() {
	j := &joiner{Cluster: c, seeds: map[string]bool{}, trying: map[string]bool{}}
	for _, seed := range c.Join {
		j.seeds[seed] = true
	}
	select {
	case <-j.round():
	case <-time.After(firstJoin):
	}
	c.workers.Go(func() {
		ticker := time.NewTicker(healEvery)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				j.round()
				c.post(tick{})
			case <-c.ctx.Done():
				return
			}
		}
	})
}

// round starts some attempts, and returns a channel that closes when all have ended.
func (j *joiner) round() <-chan struct{} {
	j.mu.Lock()
	defer j.mu.Unlock()
	var addresses []string
	for seed := range j.seeds {
		addresses = append(addresses, seed)
	}
	for _, absent := range j.directory.cards(false) {
		addresses = append(addresses, absent.Gossip)
	}
	rand.Shuffle(len(addresses), func(a, b int) { addresses[a], addresses[b] = addresses[b], addresses[a] })
	var attempts sync.WaitGroup
	for _, address := range addresses[:min(len(addresses), healAtOnce)] {
		if !j.trying[address] {
			j.trying[address] = true
			attempts.Go(func() { j.try(address) })
		}
	}
	ended := make(chan struct{})
	go func() {
		attempts.Wait()
		close(ended)
	}()
	return ended
}

func (j *joiner) try(address string) {
	_, err := j.members.Join([]string{address})
	j.mu.Lock()
	defer j.mu.Unlock()
	delete(j.trying, address)
	switch {
	case err == nil:
		delete(j.seeds, address)
	case j.seeds[address] && strings.Contains(strings.ToLower(err.Error()), "crypt"):
		j.nag.warn("cannot join: the other agent has another cluster key", "address", address)
	case j.seeds[address] && j.members.NumMembers() <= 1:
		j.nag.warn("cannot join yet, and will keep trying", "address", address, "error", strings.Join(strings.Fields(err.Error()), " "))
	}
}
