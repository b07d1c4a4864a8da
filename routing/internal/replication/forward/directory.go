package forward

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/bindings"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

// directory is this agent's copy of all shards' catalogs. It is kept on the disk
// too: an agent that starts while a majority is away must still know that a name is
// replicated, and must not confirm a publish that a replicated mailbox is bound to.
type directory struct {
	client *Client
	tag    atomic.Uint64
	// count is the number of mailboxes. While it is 0, a lookup takes no lock.
	count atomic.Int64

	mu       sync.RWMutex
	byName   map[string]*Mailbox
	byNumber [store.Shards]map[uint64]*Mailbox
	// last is the highest number that each shard's leader has told of. It issues them, and
	// tells of them, in order. So a lower one that byNumber lacks is gone, however stale this copy is.
	last     [store.Shards]uint64
	topics   topics.Table[*Mailbox]
	bindings int
	// deadLetters has the mailboxes that name another as their dead-letter mailbox.
	deadLetters map[*Mailbox]bool
}

// rowKey is the key of an entry in store.Replicated. A mailbox's sorts before its bindings'.
func rowKey(e protocol.Entry) string { return e.Name + "\x00" + e.Filter }

func (d *directory) load(c *Client) error {
	d.client, d.byName, d.deadLetters = c, map[string]*Mailbox{}, map[*Mailbox]bool{}
	for s := range d.byNumber {
		d.byNumber[s] = map[uint64]*Mailbox{}
	}
	reader := c.config.Store.NewReader()
	defer reader.Close()
	return reader.Rows(store.Replicated, func(_ string, value []byte) error {
		e, err := protocol.Parse[protocol.Entry](value)
		if _, isReplicated := store.ShardOf(e.Number); err == nil && !isReplicated {
			err = errors.New("not the number of a replicated mailbox")
		}
		if err == nil {
			d.change(*e, nil)
		}
		return err
	})
}

// apply takes in a leader's news.
func (d *directory) apply(s store.Shard, catalog *protocol.Catalog) {
	st := d.client.config.Store
	d.mu.Lock()
	defer d.mu.Unlock()
	entries := catalog.Entries
	if catalog.Whole {
		entries, d.last[s] = append(d.missingFrom(s, entries), entries...), 0
	}
	b := st.NewBatch()
	empty := b.Len()
	for _, e := range entries {
		if shard, isReplicated := store.ShardOf(e.Number); isReplicated && shard == s {
			d.change(e, b)
			d.last[s] = max(d.last[s], e.Number)
		}
	}
	if b.Len() > empty {
		st.Commit(b, nil)
	}
}

// missingFrom returns entries that remove all of a shard's that its whole catalog lacks.
func (d *directory) missingFrom(s store.Shard, whole []protocol.Entry) (gone []protocol.Entry) {
	kept := make(map[protocol.Entry]bool, len(whole))
	for _, e := range whole {
		e.Settings = nil
		kept[e] = true
	}
	for _, m := range d.byNumber[s] {
		entries := []protocol.Entry{{Name: m.name, Number: m.number}}
		for f := range m.bound {
			entries = append(entries, protocol.Entry{Name: m.name, Number: m.number, Filter: f.Key()})
		}
		for _, e := range entries {
			if !kept[e] {
				e.Gone = true
				gone = append(gone, e)
			}
		}
	}
	return gone
}

// change applies one entry, and if that changes anything writes it to b, which is nil while loading.
func (d *directory) change(e protocol.Entry, b *store.Batch) {
	s, _ := store.ShardOf(e.Number)
	m, changed := d.byNumber[s][e.Number], false
	switch f, isBinding := topics.ParseKey(e.Filter); {
	case m != nil && isBinding:
		changed = d.setBinding(m, f, !e.Gone)
	case e.Filter != "":
	case m != nil && e.Gone:
		d.remove(m, b)
		changed = true
	case e.Settings != nil:
		changed = d.define(m, e)
	}
	if !changed {
		return
	}
	if b != nil && e.Gone {
		b.DeleteRow(store.Replicated, rowKey(e))
	} else if b != nil {
		b.SetRow(store.Replicated, rowKey(e), protocol.Append(nil, &e))
	}
	d.client.config.Changed(e)
}

func (d *directory) define(m *Mailbox, e protocol.Entry) (changed bool) {
	if m == nil {
		s, _ := store.ShardOf(e.Number)
		m = &Mailbox{session: d.client.sessions[s], name: e.Name, number: e.Number}
		d.byName[m.name], d.byNumber[s][m.number] = m, m
		d.count.Add(1)
	} else if protocol.SameSettings(m.settings.Load(), e.Settings) {
		return false
	}
	m.settings.Store(e.Settings)
	if delete(d.deadLetters, m); e.Settings.DeadLetter != "" {
		d.deadLetters[m] = true
	}
	return true
}

func (d *directory) remove(m *Mailbox, b *store.Batch) {
	for f := range m.bound {
		d.change(protocol.Entry{Name: m.name, Number: m.number, Filter: f.Key(), Gone: true}, b)
	}
	m.gone.Store(true)
	delete(d.byName, m.name)
	delete(d.byNumber[m.session.shard], m.number)
	delete(d.deadLetters, m)
	d.count.Add(-1)
}

func (d *directory) setBinding(m *Mailbox, f topics.Filter, bound bool) (changed bool) {
	switch {
	case m.bound[f] == bound:
		return false
	case !bound:
		delete(m.bound, f)
		d.topics.Remove(f, m)
		d.bindings--
		return true
	case m.bound == nil:
		m.bound = bindings.Set{}
	}
	m.bound[f] = true
	d.topics.Add(f, m)
	d.bindings++
	return true
}

// referrers returns the mailboxes whose dead letters go to a name.
func (d *directory) referrers(name string) (found []*Mailbox) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	for m := range d.deadLetters {
		if m.Settings().DeadLetter == name {
			found = append(found, m)
		}
	}
	return found
}

// SetTag says what the IDs of replicated messages begin with.
func (c *Client) SetTag(tag uint64) { c.directory.tag.Store(tag) }

// ByName returns the replicated mailbox of this name, or nil.
func (c *Client) ByName(name string) *Mailbox {
	d := &c.directory
	if d.count.Load() == 0 {
		return nil
	}
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.byName[name]
}

// ByID returns the replicated mailbox that issued an ID, or nil if this agent knows of none. See CheckHeard.
func (c *Client) ByID(id mailbox.ID) *Mailbox {
	d := &c.directory
	s, isReplicated := store.ShardOf(id.Number())
	if !isReplicated || id.Tag() != d.tag.Load() {
		return nil
	}
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.byNumber[s][id.Number()]
}

// likelyNumbers is how many of a shard's mailbox numbers serve until its 16th recovery.
// A random UUID has a higher one, because of where its version is.
const likelyNumbers = 1 << 30

// CheckHeard returns ErrUnavailable if an ID may be of a mailbox that this agent has yet to hear of.
// Otherwise a later ByID finds nothing only if the ID is not this cluster's, or its leader has said that the mailbox is gone.
func (c *Client) CheckHeard(id mailbox.ID, inCluster bool) error {
	d := &c.directory
	s, isReplicated := store.ShardOf(id.Number())
	switch tag := d.tag.Load(); {
	case !isReplicated:
		return nil
	case tag == 0 && inCluster && id.Number()-s.Number() < likelyNumbers: // There may be holders by now.
		return errUnheard
	case tag == 0 || tag != id.Tag():
		return nil
	case !c.sessions[s].isAttached():
		return errUnheard
	}
	d.mu.RLock()
	defer d.mu.RUnlock()
	if inCluster && id.Number() > d.last[s] { // An agent that is its own leader misses no news.
		return errUnheard
	}
	return nil
}

// Subscribers appends the replicated mailboxes that are bound to a topic.
func (c *Client) Subscribers(topic string, found []*Mailbox) []*Mailbox {
	d := &c.directory
	if d.count.Load() == 0 {
		return found
	}
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.topics.Match(topic, found)
}

// Names returns the names of all replicated mailboxes, in no order.
func (c *Client) Names() []string {
	c.directory.mu.RLock()
	defer c.directory.mu.RUnlock()
	return slices.Collect(maps.Keys(c.directory.byName))
}
