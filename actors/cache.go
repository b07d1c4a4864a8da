package actors

import (
	"cmp"
	"slices"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

const (
	agentCacheBytes   = 32 << 20
	mailboxCacheBytes = 16 << 20
	// cachedOverhead is about what a message takes in memory beyond its Size.
	cachedOverhead = 320
	// cacheFor is how long an unused cache lasts. Idle mailboxes must not hold
	// the agent's share.
	cacheFor = 2 * time.Second
)

// cache holds messages from their put to their first take, unless they are
// delayed, so that a mailbox whose consumers keep up never reads the disk. When
// it is full, new messages stay out, because the old ones are nearer the head.
type cache struct {
	items  []cached // ascending; a message that has been taken is nil
	bytes  int64
	shared int64 // the part of bytes that Registry.cached knows of
	usedAt mailbox.Time
}

type cached struct {
	seq     uint64
	message *mailbox.Message
}

func (k *cache) staleAt() mailbox.Time {
	if k.usedAt == 0 {
		return mailbox.Never
	}
	return k.usedAt.Add(cacheFor)
}

func (c *core) addToCache(stored mailbox.Stored, m *mailbox.Message) {
	k := &c.cache
	// Holes behind an old message count too, through len(items).
	if stored.Due > stored.At || k.bytes >= mailboxCacheBytes || len(k.items) >= mailboxCacheBytes/cachedOverhead ||
		c.mailbox.registry.cached.Load() >= agentCacheBytes {
		return
	}
	k.items = append(k.items, cached{stored.Seq, m})
	k.bytes += int64(stored.Size) + cachedOverhead
	k.usedAt = c.now.Time
}

// take removes a message from the cache, if it is there.
func (k *cache) take(now mailbox.Time, view mailbox.View) (cached, bool) {
	i, found := slices.BinarySearchFunc(k.items, view.Seq, func(c cached, seq uint64) int { return cmp.Compare(c.seq, seq) })
	if !found || k.items[i].message == nil {
		// A miss does not keep a stale cache alive, but has the timer tidy up after the last take.
		if len(k.items) == 0 {
			k.usedAt = now
		}
		return cached{}, false
	}
	k.usedAt = now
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
