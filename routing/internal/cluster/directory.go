package cluster

import (
	"encoding/json"
	"hash/crc32"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

// State is whether an agent is running.
type State string

// The states. An agent that has Left said goodbye first.
const (
	Alive State = "alive"
	Dead  State = "dead"
	Left  State = "left"
)

// Agent describes another agent.
type Agent struct {
	Identity, Name, Address string
	State                   State
	Mailboxes               int
}

// Route is a mailbox on another agent.
type Route struct {
	// Agent is an identity.
	Agent, AgentName string
	Mailbox          string
	Alive            bool
}

// Better reports whether a single copy should go by r rather than by other. A
// live agent wins. Among equals each sender has a fixed favourite, which keeps
// its messages in order and spreads the senders over the holders.
func (r Route) Better(other Route, sender string) bool {
	if r.Alive != other.Alive {
		return r.Alive
	}
	rank := func(r Route) uint32 { return crc32.ChecksumIEEE([]byte(r.Agent+sender)) * 2654435761 }
	return rank(r) > rank(other)
}

// peer is another agent. Only the router actor writes it.
type peer struct {
	// Others read these under the directory's lock.
	card
	state     State
	link      link
	mailboxes int

	keys       map[string]struct{}
	generation int
	// version is that of keys, in the catalog of the run synced. latest is the
	// highest that has been heard of.
	synced          int64
	version, latest uint64
	wantShared      bool      // its shared map differs, and no fetch has been sent since
	fetchedAt       time.Time // of a fetch that has no answer yet
	// vouchedBy is when an agent that was heard from must have shown up in memberlist.
	vouchedBy time.Time
}

// peerRow is a row of store.Peers.
type peerRow struct {
	card
	Left bool `json:"left,omitempty"`
}

type target struct {
	peer *peer
	name string
}

// directory is what this agent knows of the others. It is kept on disk, so an
// agent that restarts alone still accepts messages for them.
type directory struct {
	store *store.Store

	mu       sync.RWMutex
	peers    map[string]*peer
	byName   map[string][]*peer
	bindings topics.Table[target]
}

func loadDirectory(st *store.Store) (*directory, error) {
	d := &directory{store: st, peers: map[string]*peer{}, byName: map[string][]*peer{}}
	reader := st.NewReader()
	defer reader.Close()
	err := reader.Rows(store.Peers, func(identity string, value []byte) error {
		var row peerRow
		err := json.Unmarshal(value, &row)
		p := &peer{card: row.card, state: Dead, link: newLink(row.card, 0), keys: map[string]struct{}{}}
		if d.peers[identity] = p; row.Left {
			p.state = Left
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return d, reader.Rows(store.Routes, func(row string, _ []byte) error {
		if identity, key, _ := strings.Cut(row, "\x00"); d.peers[identity] != nil {
			d.add(d.peers[identity], key)
		}
		return nil
	})
}

func (d *directory) add(p *peer, key string) {
	p.keys[key] = struct{}{}
	if name, filter, isBinding := parseKey(key); isBinding {
		d.bindings.Add(filter, target{p, name})
	} else if name != "" {
		d.byName[name] = append(d.byName[name], p)
		p.mailboxes++
	}
}

func (d *directory) remove(p *peer, key string) {
	delete(p.keys, key)
	if name, filter, isBinding := parseKey(key); isBinding {
		d.bindings.Remove(filter, target{p, name})
	} else if name != "" {
		if d.byName[name] = slices.DeleteFunc(d.byName[name], func(other *peer) bool { return other == p }); len(d.byName[name]) == 0 {
			delete(d.byName, name)
		}
		p.mailboxes--
	}
}

// update gives a peer, which may be new, a card, a state and a fresh link.
func (d *directory) update(p *peer, who card, state State) {
	d.mu.Lock()
	defer d.mu.Unlock()
	stale := p.card != who || (p.state == Left) != (state == Left)
	p.generation++
	p.card, p.state, p.link = who, state, newLink(who, p.generation)
	d.peers[who.Identity] = p
	if stale {
		row, _ := json.Marshal(peerRow{who, state == Left}) // plain data
		b := d.store.NewBatch()
		b.SetRow(store.Peers, who.Identity, row)
		d.store.Commit(b, nil)
	}
}

// apply changes a peer's routes. With whole, the changes replace them.
// It returns the names of the mailboxes that have gone.
func (d *directory) apply(p *peer, changes []change, whole bool) (gone []string) {
	if whole {
		kept := make(map[string]bool, len(changes))
		for _, ch := range changes {
			kept[ch.Key] = true
		}
		for key := range p.keys {
			if !kept[key] {
				changes = append(changes, change{Key: key, Gone: true})
			}
		}
	}
	// In slices, so that puts do not wait for a large catalog.
	for part := range slices.Chunk(changes, 1024) {
		gone = d.applyPart(p, part, gone)
	}
	return gone
}

func (d *directory) applyPart(p *peer, changes []change, gone []string) []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	var b *store.Batch
	for _, ch := range changes {
		if _, present := p.keys[ch.Key]; present != ch.Gone {
			continue
		}
		if b == nil {
			b = d.store.NewBatch()
		}
		if row := p.Identity + "\x00" + ch.Key; !ch.Gone {
			d.add(p, ch.Key)
			b.SetRow(store.Routes, row, nil)
		} else {
			d.remove(p, ch.Key)
			b.DeleteRow(store.Routes, row)
			if name, _, isBinding := parseKey(ch.Key); !isBinding {
				gone = append(gone, name)
			}
		}
	}
	if b != nil {
		d.store.Commit(b, nil)
	}
	return gone
}

func (d *directory) forget(p *peer) {
	d.apply(p, nil, true)
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.peers, p.Identity)
	b := d.store.NewBatch()
	b.DeleteRow(store.Peers, p.Identity)
	d.store.Commit(b, nil)
}

func (p *peer) route(name string) Route { return Route{p.Identity, p.Name, name, p.state == Alive} }

func (d *directory) holders(name string, found []Route) []Route {
	d.mu.RLock()
	defer d.mu.RUnlock()
	for _, p := range d.byName[name] {
		found = append(found, p.route(name))
	}
	return found
}

func (d *directory) subscribers(topic string, found []Route) []Route {
	d.mu.RLock()
	defer d.mu.RUnlock()
	var room [4]target
	for _, t := range d.bindings.Match(topic, room[:0]) {
		found = append(found, t.peer.route(t.name))
	}
	return found
}

// reach returns the link to an agent, and its state, which is empty for one that is not known.
func (d *directory) reach(identity string) (link, State) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if p := d.peers[identity]; p != nil {
		return p.link, p.state
	}
	return "", ""
}

func (d *directory) uses(l link) bool {
	d.mu.RLock()
	defer d.mu.RUnlock()
	for _, p := range d.peers {
		if p.link == l {
			return true
		}
	}
	return false
}

// cards returns the agents that are alive, or those that are not.
func (d *directory) cards(alive bool) (cards []card) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	for _, p := range d.peers {
		if (p.state == Alive) == alive {
			cards = append(cards, p.card)
		}
	}
	return cards
}

func (d *directory) agents() (agents []Agent) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	for _, p := range d.peers {
		agents = append(agents, Agent{p.Identity, p.Name, p.Gossip, p.state, p.mailboxes})
	}
	return agents
}
