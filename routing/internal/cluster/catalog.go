package cluster

import (
	"slices"
	"strings"
	"sync"
	"time"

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
	recent  []change // lead up to version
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
		c.set(change{Key: mailboxKind + name, Gone: !present})
	}
}

// SetBinding records that a binding is there, or is gone.
func (c *Catalog) SetBinding(name string, f topics.Filter, present bool) {
	if c != nil {
		c.set(change{Key: bindingKind + name + " " + f.Key(), Gone: !present})
	}
}

func (c *Catalog) set(ch change) {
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

func (c *Catalog) touch() { signal(c.touched) }

func signal(ch chan struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}

func (c *Catalog) current() uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.version
}

// since returns the changes after a version, if they are still kept.
func (c *Catalog) since(version uint64) (n *news, complete bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	n = &news{Version: c.version}
	if behind := c.version - version; behind <= uint64(len(c.recent)) {
		n.Changes = slices.Clone(c.recent[len(c.recent)-int(behind):])
		return n, true
	}
	return n, false
}

func (c *Catalog) whole() *news {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := &news{Version: c.version, Whole: true, Changes: make([]change, 0, len(c.keys))}
	for key := range c.keys {
		n.Changes = append(n.Changes, change{Key: key})
	}
	return n
}

const (
	// datagramChanges leaves room in a datagram for the largest card.
	datagramChanges = 700
	// repeatAfter is when the version is told once more, in case a datagram was lost.
	repeatAfter = 400 * time.Millisecond
	// paceEach is the pause after an announcement, for each agent told. Changes
	// made meanwhile share the next one, so the rate of datagrams has a bound.
	paceEach = 200 * time.Microsecond
)

// announce tells every live agent of each change, directly. Passing it from
// agent to agent would take more datagrams and most of a second, in which a
// publish would miss a new binding.
func (c *Cluster) announce() {
	var repeat <-chan time.Time
	for told := c.Catalog.current(); ; {
		select {
		case <-c.Catalog.touched:
			repeat = time.After(repeatAfter)
		case <-repeat:
		case <-c.ctx.Done():
			return
		}
		n, _ := c.Catalog.since(told)
		told, n.Digest = n.Version, c.Shared.Digest()
		size := 0
		for _, ch := range n.Changes {
			size += len(ch.Key) + 5
		}
		if size > datagramChanges {
			n.Changes = nil // they will fetch
		}
		agents := c.directory.cards(true)
		c.tell(n, agents...)
		time.Sleep(time.Duration(len(agents)) * paceEach)
	}
}
