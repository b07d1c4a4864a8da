package directory

import (
	"slices"
	"strings"
	"sync"

	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

// keptChanges is how far behind another agent may be without fetching everything.
const keptChanges = 4096

// Catalog is this agent's mailboxes and bindings as a versioned set, of which it
// is the only authority. Versions start again with each run. A nil *Catalog
// ignores changes.
type Catalog struct {
	mu      sync.Mutex
	keys    map[string]reason
	version uint64
	recent  []wire.Change // lead up to version
	touched chan struct{}
}

// reason is the set of reasons for which a key is in a Catalog. It stays while it has any.
type reason uint8

const (
	local reason = 1 << iota
	proxied
)

// NewCatalog returns an empty catalog.
func NewCatalog() *Catalog {
	return &Catalog{keys: map[string]reason{}, touched: make(chan struct{}, 1)}
}

// A key is "m" and a mailbox's name, or "b", a mailbox's name, a space and a filter's key.
const (
	mailboxKind = "m"
	bindingKind = "b"
)

// keyOf returns the key of a binding, or with the zero filter that of the mailbox itself.
func keyOf(name string, f topics.Filter) string {
	if f == (topics.Filter{}) {
		return mailboxKind + name
	}
	return bindingKind + name + " " + f.Key()
}

func parseKey(key string) (name string, filter topics.Filter, isBinding bool) {
	if rest, ok := strings.CutPrefix(key, bindingKind); ok {
		name, rest, _ = strings.Cut(rest, " ")
		filter, isBinding = topics.ParseKey(rest)
		return name, filter, isBinding
	}
	if name, ok := strings.CutPrefix(key, mailboxKind); ok {
		return name, filter, false
	}
	return "", filter, false // of a kind that a later release knows
}

// SetMailbox records that a mailbox is there, or is gone.
func (c *Catalog) SetMailbox(name string, present bool) {
	c.set(keyOf(name, topics.Filter{}), local, present)
}

// SetBinding records that a binding is there, or is gone.
func (c *Catalog) SetBinding(name string, f topics.Filter, present bool) {
	c.set(keyOf(name, f), local, present)
}

// SetProxied records whether this agent stands in for a replicated mailbox's binding, or with the zero filter for the mailbox.
func (c *Catalog) SetProxied(name string, f topics.Filter, present bool) {
	c.set(keyOf(name, f), proxied, present)
}

// IsProxied returns what SetProxied has recorded.
func (c *Catalog) IsProxied(name string, f topics.Filter) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.keys[keyOf(name, f)]&proxied != 0
}

func (c *Catalog) set(key string, why reason, present bool) {
	if c == nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.keys[key] &^= why; present {
		c.keys[key] |= why
	}
	ch := wire.Change{Key: key, Gone: c.keys[key] == 0}
	if ch.Gone {
		delete(c.keys, key)
	}
	c.version++
	if c.recent = append(c.recent, ch); len(c.recent) > keptChanges {
		c.recent = c.recent[1:]
	}
	c.touch()
}

// touch wakes the announcer.
func (c *Catalog) touch() {
	select {
	case c.touched <- struct{}{}:
	default:
	}
}

func (c *Catalog) current() uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.version
}

// since returns the changes after a version, if they are still kept.
func (c *Catalog) since(version uint64) (u *wire.Update, complete bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	u = &wire.Update{Version: c.version}
	if behind := c.version - version; behind <= uint64(len(c.recent)) {
		u.Changes = slices.Clone(c.recent[len(c.recent)-int(behind):])
		return u, true
	}
	return u, false
}

func (c *Catalog) whole() *wire.Update {
	c.mu.Lock()
	defer c.mu.Unlock()
	u := &wire.Update{Version: c.version, Whole: true, Changes: make([]wire.Change, 0, len(c.keys))}
	for key := range c.keys {
		u.Changes = append(u.Changes, wire.Change{Key: key})
	}
	return u
}
