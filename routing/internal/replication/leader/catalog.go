package leader

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/bindings"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

const (
	// bindingRow and a filter's key are the key of a mailbox's row for that binding. It has no value.
	bindingRow = "b"
	// hearWithin is how long a change waits for an agent that does not say that it has heard.
	hearWithin = time.Second
)

// catalog is the shard's mailboxes and bindings, of which it tells every session.
// It tells of a change only once that is durable, and in the order of the log.
// It is the registry's observer, so it never calls the registry.
type catalog struct {
	storage *storage

	// mu orders the changes, and is held while they are handed to the log.
	mu        sync.Mutex
	mailboxes map[*actors.Mailbox]bindings.Set
	loaded    bool
	// last is the highest mailbox number that has been issued.
	last uint64

	// toldMu guards the rest, which follows the commits.
	toldMu  sync.Mutex
	version uint64
	heardBy map[*session]uint64 // 0 until it has the whole catalog
	waiting []*announcement
}

// announcement is a request whose answer waits until every session has heard a version.
type announcement struct {
	version uint64
	timer   *time.Timer
	done    func(error)
}

func newCatalog(s *storage) *catalog {
	return &catalog{storage: s, mailboxes: map[*actors.Mailbox]bindings.Set{}, heardBy: map[*session]uint64{}, version: 1}
}

func (c *catalog) loadBindings(reader *store.Reader) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.loaded, c.last = true, max(c.last, c.storage.LastNumber())
	for m := range c.mailboxes {
		err := reader.MailboxRows(m.Number(), bindingRow, func(key string) error {
			f, ok := topics.ParseKey(key)
			if !ok {
				return errors.New("malformed binding")
			}
			c.bind(m, f)
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *catalog) bind(m *actors.Mailbox, f topics.Filter) {
	if c.mailboxes[m] == nil {
		c.mailboxes[m] = bindings.Set{}
	}
	c.mailboxes[m][f] = true
}

func entryOf(m *actors.Mailbox) protocol.Entry {
	return protocol.Entry{Name: m.Name(), Number: m.Number(), Settings: new(m.Settings())}
}

func bindingOf(m *actors.Mailbox, f topics.Filter, gone bool) protocol.Entry {
	return protocol.Entry{Name: m.Name(), Number: m.Number(), Filter: f.Key(), Gone: gone}
}

func (c *catalog) Declared(m *actors.Mailbox) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if mailbox.IsSystem(m.Name()) {
		return
	}
	c.last = max(c.last, m.Number())
	if c.mailboxes[m] = nil; c.loaded {
		c.storage.Commit(nil, c.tell(entryOf(m)))
	}
}

func (c *catalog) configured(m *actors.Mailbox) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, present := c.mailboxes[m]; present {
		c.storage.Commit(nil, c.tell(entryOf(m)))
	}
}

// Abandoned deletes the definition itself, since the registry's batch comes only after the lock is released: a
// session that began in between would hear too early that the mailbox is gone. The actor deletes the bindings' rows.
func (c *catalog) Abandoned(m *actors.Mailbox, _ *store.Batch) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.mailboxes, m)
	b := c.storage.NewBatch()
	b.Undefine(m.Number())
	c.storage.Commit(b, c.tell(protocol.Entry{Name: m.Name(), Number: m.Number(), Gone: true}))
}

func (c *catalog) rebind(m *actors.Mailbox, edit bindings.Edit) (changed bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	bound, present := c.mailboxes[m]
	if !present {
		return false, mailbox.ErrNoMailbox.With("%q was abandoned", m.Name())
	}
	added, removed := edit.Diff(bound)
	if len(added)+len(removed) == 0 {
		return false, nil
	}
	b := c.storage.NewBatch()
	var entries []protocol.Entry
	for _, f := range removed {
		delete(bound, f)
		b.DeleteMailboxRow(m.Number(), bindingRow+f.Key())
		entries = append(entries, bindingOf(m, f, true))
	}
	for _, f := range added {
		c.bind(m, f)
		b.SetMailboxRow(m.Number(), bindingRow+f.Key(), nil)
		entries = append(entries, bindingOf(m, f, false))
	}
	c.storage.Commit(b, c.tell(entries...))
	return true, nil
}

// tell returns a function for the commit that makes entries true.
func (c *catalog) tell(entries ...protocol.Entry) func(error) {
	return func(err error) {
		if err != nil {
			return
		}
		c.toldMu.Lock()
		c.version++
		news := &protocol.Results{Catalog: &protocol.Catalog{Version: c.version, Entries: entries}}
		var sessions []*session
		for s := range c.heardBy {
			sessions = append(sessions, s)
		}
		c.toldMu.Unlock()
		for _, s := range sessions {
			s.send(&protocol.Reply{Results: news})
		}
	}
}

// subscribe gives a session the whole catalog, and from then on each change.
func (c *catalog) subscribe(s *session) {
	c.mu.Lock()
	defer c.mu.Unlock()
	whole := &protocol.Catalog{Whole: true}
	for m, bound := range c.mailboxes {
		whole.Entries = append(whole.Entries, entryOf(m))
		for f := range bound {
			whole.Entries = append(whole.Entries, bindingOf(m, f, false))
		}
	}
	// The last number is always named, so that the agent can tell a mailbox that is gone from one that is declared later.
	if !slices.ContainsFunc(whole.Entries, func(e protocol.Entry) bool { return e.Number == c.last }) {
		whole.Entries = append(whole.Entries, protocol.Entry{Number: c.last, Gone: true})
	}
	c.storage.Commit(nil, func(err error) {
		c.toldMu.Lock()
		whole.Version = c.version
		subscribed := err == nil && s.ctx.Err() == nil
		if subscribed {
			c.heardBy[s] = 0
		}
		c.toldMu.Unlock()
		if subscribed {
			s.send(&protocol.Reply{Results: &protocol.Results{Catalog: whole}})
		}
	})
}

func (c *catalog) unsubscribe(s *session) { c.update(func() { delete(c.heardBy, s) }) }

func (c *catalog) heard(s *session, version uint64) {
	c.update(func() {
		if _, subscribed := c.heardBy[s]; subscribed {
			c.heardBy[s] = version
		}
	})
}

// informed returns the identities of the agents that have heard of every change.
func (c *catalog) informed() (identities []string) {
	c.toldMu.Lock()
	defer c.toldMu.Unlock()
	for s, version := range c.heardBy {
		if version == c.version {
			identities = append(identities, s.client.Identity())
		}
	}
	return identities
}

// await calls done once all changes so far are durable, and every session has heard of them or has had its time.
func (c *catalog) await(done func(error)) {
	c.storage.Commit(nil, func(err error) {
		if err != nil {
			done(err)
			return
		}
		c.update(func() {
			a := &announcement{version: c.version, done: done}
			a.timer = time.AfterFunc(hearWithin, func() { c.update(func() { a.version = 0 }) })
			c.waiting = append(c.waiting, a)
		})
	})
}

// update makes a change under the lock, and then answers the announcements that no longer wait.
func (c *catalog) update(change func()) {
	c.toldMu.Lock()
	change()
	heard := c.version
	for _, version := range c.heardBy {
		heard = min(heard, version)
	}
	n := slices.IndexFunc(c.waiting, func(a *announcement) bool { return a.version > heard })
	if n < 0 {
		n = len(c.waiting)
	}
	due := slices.Clone(c.waiting[:n])
	c.waiting = slices.Delete(c.waiting, 0, n)
	c.toldMu.Unlock()
	for _, a := range due {
		a.timer.Stop()
		a.done(nil)
	}
}
