package actors

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

const (
	agentCacheBytes   = 16 << 20
	mailboxCacheBytes = 4 << 20
	// cachedOverhead is about what a message takes in memory beyond its Size.
	cachedOverhead = 320
	// cacheFor is how long an unused cache lasts. Idle mailboxes must not hold
	// the agent's share.
	cacheFor = 2 * time.Second
)

// cache holds messages from their put to their first take, so that a mailbox
// whose consumers keep up never reads the disk. When it is full, new messages
// stay out: the old ones are nearer the head.
type cache struct {
	items  []cached // ascending; a message that has been taken is nil
	bytes  int64
	shared int64 // the part of bytes that Registry.cached knows of
	usedAt mailbox.Time
}

type cached struct {
	seq     uint64
	due     mailbox.Time
	message *mailbox.Message
}

func (k *cache) staleAt() mailbox.Time {
	if k.usedAt == 0 {
		return mailbox.Never
	}
	return k.usedAt.Add(cacheFor)
}

func (c *core) keep(stored mailbox.Stored, m *mailbox.Message) {
	k := &c.cache
	// Holes behind an old message count too, through len(items).
	if stored.Due > c.now.Time || k.bytes >= mailboxCacheBytes || len(k.items) >= mailboxCacheBytes/cachedOverhead ||
		c.mailbox.registry.cached.Load() >= agentCacheBytes {
		return
	}
	k.items = append(k.items, cached{stored.Seq, stored.Due, m})
	k.bytes += int64(stored.Size) + cachedOverhead
	k.usedAt = c.now.Time
}

// take removes a message from the cache, if it is there.
func (k *cache) take(view mailbox.View) (cached, bool) {
	i, found := slices.BinarySearchFunc(k.items, view.Seq, func(c cached, seq uint64) int { return cmp.Compare(c.seq, seq) })
	if !found || k.items[i].message == nil {
		return cached{}, false
	}
	item := k.items[i]
	k.items[i].message = nil
	k.bytes -= int64(view.Size) + cachedOverhead
	for len(k.items) > 0 && k.items[0].message == nil {
		k.items = k.items[1:]
	}
	return item, true
}

// shareCache brings the agent's count up to date, once for each flush.
func (c *core) shareCache() {
	if k := &c.cache; k.bytes != k.shared {
		c.mailbox.registry.cached.Add(k.bytes - k.shared)
		k.shared = k.bytes
	}
}

func (c *core) dropCache() {
	c.cache = cache{shared: c.cache.shared}
	c.shareCache()
}

// fetch completes a view with its message. If it cannot, the message is not to be delivered.
func (c *core) fetch(view mailbox.View) (mailbox.Delivery, bool) {
	item, ok := c.cache.take(view)
	// A miss does not keep a stale cache alive, but has the timer tidy up after the last take.
	if ok || len(c.cache.items) == 0 {
		c.cache.usedAt = c.now.Time
	}
	if !ok {
		if item, ok = c.read(view.Seq); !ok {
			return mailbox.Delivery{}, false
		}
	}
	return mailbox.Delivery{
		Message:    item.message,
		ID:         c.store.ID(c.mailbox.number, view.Seq),
		Deliveries: view.Deliveries,
		Phase:      view.Phase,
		PutAt:      c.now.wallAt(view.At),
		ReadyAt:    c.now.wallAt(max(item.due, view.Due)),
		Deadline:   c.now.wallAt(view.Deadline),
	}, true
}

func (c *core) read(seq uint64) (cached, bool) {
	if c.reader == nil {
		c.reader = c.store.NewReader()
	}
	m, stored, err := c.reader.Message(c.mailbox.number, seq)
	if errors.Is(err, mailbox.ErrNoMessage) {
		// A move has deleted it, and word of that is yet to arrive, or was lost in a restart.
		c.mailbox.send(&settleRequest{how: mailbox.Settlement{ID: c.store.ID(c.mailbox.number, seq), Verb: mailbox.Remove}})
	} else if err != nil {
		c.store.Fail(err)
	}
	return cached{seq, stored.Due, m}, err == nil
}

// closeReader is also needed whenever messages are revealed: a Reader does not
// see what was committed after it was made.
func (c *core) closeReader() {
	if c.reader != nil {
		c.reader.Close()
		c.reader = nil
	}
}

// rememberBodies tells the state machine every body, for Dedup. Digests are not
// stored: only mailboxes with Dedup pay for them, by reading their backlog.
func (c *core) rememberBodies(reader *store.Reader) error {
	for views := c.state.Peek(0, flushRequests); len(views) > 0; views = c.state.Peek(views[len(views)-1].Seq, flushRequests) {
		for _, view := range views {
			m, _, err := reader.Message(c.mailbox.number, view.Seq)
			if err == nil {
				c.state.Remember(view.Seq, m.Body)
			} else if !errors.Is(err, mailbox.ErrNoMessage) {
				return err
			}
		}
	}
	return nil
}
