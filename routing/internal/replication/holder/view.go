package holder

import (
	"slices"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/shard"
)

// View describes one agent's copy of a shard. Agents send these to each other.
type View struct {
	Shard store.Shard
	// Generation and Seed are the copy's Generation.
	Generation, Seed uint64
	// Stale is set for a copy that is no member's. Only a recovery can use it.
	Stale  bool
	Status shard.Status
	// Offset is what the shard's clock is ahead of that agent's. It is set by a leader.
	Offset mailbox.Time
}

// Epoch names the leadership, if the view is a leader's.
func (v View) Epoch() Epoch { return Epoch{v.Generation, v.Status.Term} }

// Views describes the copies that this agent has, as of a moment ago. The caller must not change it.
func (h *Holder) Views() []View { return *h.views.Load() }

func (h *Holder) publish() {
	views := make([]View, 0, store.Shards)
	for _, c := range h.copies {
		view := View{Shard: c.shard, Generation: c.state.generation.Number, Seed: c.state.generation.Seed, Stale: c.isStale()}
		if c.state.Applied.Index == 0 {
			continue
		}
		if view.Stale || c.replica == nil {
			view.Stale, view.Status = true, shard.Status{State: c.state.State, Last: c.staleLast}
		} else {
			view.Status = c.replica.Status(h.now)
		}
		if c.log != nil {
			view.Offset = c.log.offset
			c.log.noteRoom()
		}
		views = append(views, view)
	}
	if h.views.Store(&views); h.changed {
		h.changed = false
		h.config.Changed()
	}
}

// SetTargets says for each shard who its members should be: see shard.Replica.SetTarget.
func (h *Holder) SetTargets(targets [store.Shards][]shard.Member) {
	h.enqueue(func() {
		for s, c := range h.copies {
			if c.replica != nil {
				c.replica.SetTarget(targets[s])
			}
		}
	})
}

// Learn takes in another agent's views, with that agent's clock when it sent
// them. From its leaderships come the shards' clocks, and the news that a copy here is not needed.
func (h *Holder) Learn(views []View, theirClock mailbox.Time) {
	now, _ := h.store.Now()
	h.enqueue(func() {
		for _, view := range views {
			if view.Shard >= store.Shards || !view.Status.Leading || h.halted.Load() {
				continue
			}
			if c := h.copies[view.Shard]; c.owner.generation == (Generation{view.Generation, view.Seed}) && c.log == nil && c.state.Applied.Index > 0 {
				c.follow(view.Status, theirClock+view.Offset-now)
			}
		}
	})
}

// savedDrift is how far the offset of a shard's clock may change before it is written without an entry.
const savedDrift = time.Second

func (c *shardCopy) follow(leader shard.Status, offset mailbox.Time) {
	if c.isStale() {
		if !slices.ContainsFunc(leader.Members, func(m shard.Member) bool { return m.Name == c.holder.config.Self.Name }) {
			c.erase(c.ownVote())
		}
		return
	}
	c.replica.Flush(c.holder.now) // so that its log is complete
	if vote, obsolete := c.replica.Obsolete(leader); obsolete {
		c.erase(vote)
		return
	}
	if leader.Term < c.vote.Term || c.holder.halted.Load() {
		return
	}
	drift := time.Duration(offset - c.state.offset).Abs()
	if c.state.offset = offset; drift > savedDrift {
		b := c.holder.store.NewBatch()
		c.writeState(b)
		c.holder.must(c.holder.store.Write(b))
	}
}
