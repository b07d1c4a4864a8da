// Package directory knows which mailboxes and bindings the other agents have.
// Each agent is the only authority on its own Catalog: it announces changes,
// and the others fetch what they have missed. The shared map travels the same way.
package directory

import (
	"hash/crc32"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/cluster/membership"
	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
	"github.com/lyra-mq/lyra/routing/internal/shared"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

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

// peer is another agent and its routes. Only the router actor writes it.
type peer struct {
	// Others read these under the directory's lock.
	membership.Peer
	mailboxes int

	keys map[string]struct{}
	// version is that of keys, in the catalog of the run whose Boot is synced.
	// latest is the highest version that has been heard of.
	synced          int64
	version, latest uint64
	wantShared      bool      // its shared map differs, and no fetch has been sent since
	fetchedAt       time.Time // of a fetch that has no answer yet
}

// target is the mailbox at the end of another agent's binding.
type target struct {
	peer *peer
	name string
}

// Directory is the routes to other agents. It is kept on disk, so an agent that
// restarts alone still accepts messages for them.
//
// Lookups are safe for concurrent use. PeerChanged, Learn, Answer and Tick must
// be called on the router actor.
type Directory struct {
	node    *membership.Node
	catalog *Catalog
	shared  *shared.Map
	store   *store.Store
	log     *slog.Logger
	search  search

	mu       sync.RWMutex
	peers    map[string]*peer
	byName   map[string][]*peer
	bindings topics.Table[target]
}

// Load reads the routes to the agents that node knows.
func Load(node *membership.Node, catalog *Catalog, sharedMap *shared.Map, st *store.Store, log *slog.Logger) (*Directory, error) {
	d := &Directory{node: node, catalog: catalog, shared: sharedMap, store: st, log: log, peers: map[string]*peer{}, byName: map[string][]*peer{}}
	for _, p := range node.Peers() {
		d.peers[p.Identity] = &peer{Peer: p, keys: map[string]struct{}{}}
	}
	sharedMap.OnUpdate(catalog.touch)
	reader := st.NewReader()
	defer reader.Close()
	return d, reader.Rows(store.Routes, func(row string, _ []byte) error {
		if identity, key, _ := strings.Cut(row, "\x00"); d.peers[identity] != nil {
			d.add(d.peers[identity], key)
		}
		return nil
	})
}

func (d *Directory) add(p *peer, key string) {
	p.keys[key] = struct{}{}
	if name, filter, isBinding := parseKey(key); isBinding {
		d.bindings.Add(filter, target{p, name})
	} else if name != "" {
		d.byName[name] = append(d.byName[name], p)
		p.mailboxes++
	}
}

func (d *Directory) remove(p *peer, key string) {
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

// apply changes a peer's routes. With whole, the changes replace them.
// It returns the names of the mailboxes that have gone.
func (d *Directory) apply(p *peer, changes []wire.Change, whole bool) (gone []string) {
	if whole {
		kept := make(map[string]bool, len(changes))
		for _, ch := range changes {
			kept[ch.Key] = true
		}
		for key := range p.keys {
			if !kept[key] {
				changes = append(changes, wire.Change{Key: key, Gone: true})
			}
		}
	}
	// In slices, so that puts do not wait for a large catalog.
	for part := range slices.Chunk(changes, 1024) {
		gone = d.applyPart(p, part, gone)
	}
	return gone
}

func (d *Directory) applyPart(p *peer, changes []wire.Change, gone []string) []string {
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

func (p *peer) route(name string) Route {
	return Route{p.Identity, p.Name, name, p.State == membership.Alive}
}

// Holders appends the other agents that are known to have a mailbox.
func (d *Directory) Holders(name string, found []Route) []Route {
	d.mu.RLock()
	defer d.mu.RUnlock()
	for _, p := range d.byName[name] {
		found = append(found, p.route(name))
	}
	return found
}

// Subscribers appends the other agents' mailboxes that are bound to a topic.
func (d *Directory) Subscribers(topic string, found []Route) []Route {
	d.mu.RLock()
	defer d.mu.RUnlock()
	var buffer [4]target
	for _, t := range d.bindings.Match(topic, buffer[:0]) {
		found = append(found, t.peer.route(t.name))
	}
	return found
}

// Lists reports whether an agent is known to have a binding, or with the zero filter a mailbox.
func (d *Directory) Lists(identity, name string, f topics.Filter) (listed bool) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if p := d.peers[identity]; p != nil {
		_, listed = p.keys[keyOf(name, f)]
	}
	return listed
}

// Names returns the names with a prefix of the mailboxes that other agents have, in no order.
func (d *Directory) Names(prefix string) (names []string) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	for name := range d.byName {
		if strings.HasPrefix(name, prefix) {
			names = append(names, name)
		}
	}
	return names
}

// Count returns the number of an agent's mailboxes.
func (d *Directory) Count(identity string) int {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if p := d.peers[identity]; p != nil {
		return p.mailboxes
	}
	return 0
}
