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
	keys    map[string]struct{}
	version uint64
	recent  []wire.Change // lead up to version
	touched chan struct{}
}

// NewCatalog returns an empty catalog.
func NewCatalog() *Catalog {
	return &Catalog{keys: map[string]struct{}{}, touched: make(chan struct{}, 1)}
}

// A key is "m" and a mailbox's name, or "b", a mailbox's name, a space and a filter's key.
const (
	mailboxKind = "m"
	bindingKind = "b"
)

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
	if c != nil {
		c.set(wire.Change{Key: mailboxKind + name, Gone: !present})
	}
}

// SetBinding records that a binding is there, or is gone.
func (c *Catalog) SetBinding(name string, f topics.Filter, present bool) {
	if c != nil {
		c.set(wire.Change{Key: bindingKind + name + " " + f.Key(), Gone: !present})
	}
}

func (c *Catalog) set(ch wire.Change) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if delete(c.keys, ch.Key); !ch.Gone {
		c.keys[ch.Key] = struct{}{}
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
