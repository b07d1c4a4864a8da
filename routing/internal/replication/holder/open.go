package holder

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/shard"
)

// seedBytes is how much of a log a recovery applies in one write.
const seedBytes = 1 << 20

// open replaces a shard's copy with what the disk holds. Nothing of the old one may be on its way there.
func (h *Holder) open(s store.Shard, generation Generation) (err error) {
	if old := h.copies[s]; old != nil {
		old.close()
	}
	c := &shardCopy{holder: h, shard: s, owner: owner{h.config.Self.ID, generation}}
	h.copies[s], h.changed = c, true
	reader := h.store.NewReader()
	defer reader.Close()
	if c.vote, c.state, err = readRecords(reader, s); err != nil {
		return err
	}
	log, err := readLog(reader, s, c.state.Truncated.Index)
	if err != nil {
		return err
	}
	c.staleLast = shard.Saved{State: c.state.State, Log: log}.Last()

	isNew := c.vote.owner != c.owner && c.state.owner != c.owner
	founders := h.config.Founders(s)
	switch {
	case isNew && generation.Seed == c.owner.member:
		log, err = nil, c.seed(reader)
	case c.vote.member == 0 && c.state.member == 0 && generation.Number == 0 && slices.Contains(founders, h.config.Self):
		log, err = nil, c.begin(shard.Founding(founders))
	}
	if c.account(); err != nil || c.isStale() {
		return err
	}
	if (shard.Saved{State: c.state.State, Log: log}).Last().Index < c.state.Applied.Index {
		return fmt.Errorf("%w: the log of shard %d lacks entries", store.ErrDamaged, s)
	}
	return c.start(shard.Saved{State: c.state.State, Log: log}, isNew)
}

func readLog(reader *store.Reader, s store.Shard, after uint64) (log []shard.EntryInfo, err error) {
	err = reader.LogEntries(s, after+1, math.MaxUint64, func(e store.LogEntry) {
		log = append(log, shard.EntryInfo{Term: e.Term, Size: shard.SizeOf(len(e.Data))})
	})
	return log, err
}

// start runs the copy as a member of its shard.
func (c *shardCopy) start(saved shard.Saved, founded bool) (err error) {
	h := c.holder
	saved.Vote = c.ownVote()
	c.replica, err = shard.New(h.now, shard.Config{
		ID: c.owner.member, Host: c, Saved: saved, Founded: founded,
		Rand: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())), Logger: raftLogger{h.config.Log.With("shard", c.shard)},
	})
	return err
}

// ownVote returns what this member remembers of elections, which is nothing if the record is another owner's.
func (c *shardCopy) ownVote() shard.Vote {
	if c.vote.owner != c.owner {
		return shard.Vote{}
	}
	return c.vote.Vote
}

// begin makes the records that are there this member's own, with a new state and an empty log.
func (c *shardCopy) begin(state shard.State) error {
	b := c.holder.store.NewBatch()
	if c.state.Applied.Index == 0 { // the shard's clock starts just above zero, which means "never" in a mark
		now, _ := c.holder.store.Now()
		c.state.offset = mailbox.Time(time.Second) - now
	}
	b.DeleteLogEntries(c.shard, 0, math.MaxUint64) // a salvage can leave entries without a state
	c.state.owner, c.state.State = c.owner, state
	c.writeState(b)
	return c.holder.store.Write(b) // Start syncs it, and for a seed the first vote does
}

// seed begins a generation from a stale copy, with this member alone. All of the
// old log counts as committed: the lost majority may have confirmed any of it.
func (c *shardCopy) seed(reader *store.Reader) error {
	st := c.holder.store
	var failure error
	b := st.NewBatch()
	err := reader.LogEntries(c.shard, c.state.Applied.Index+1, math.MaxUint64, func(e store.LogEntry) {
		if failure == nil && e.Kind == uint64(pb.EntryNormal) && len(e.Data) > 0 {
			c.state.last, failure = addProposal(b, c.shard, e.Data)
		}
		if c.state.Applied = (shard.Position{Index: e.Index, Term: e.Term}); failure == nil && b.Len() > seedBytes {
			c.writeState(b)
			failure, b = st.Write(b), st.NewBatch()
		}
	})
	if err = cmp.Or(err, failure); err != nil {
		return err
	}
	if c.state.Applied.Index > 0 {
		c.writeState(b)
	}
	at := shard.Position{Index: c.state.Applied.Index + 1, Term: c.state.Applied.Term + 1}
	if err := st.Write(b); err != nil {
		return err
	}
	return c.begin(shard.State{Applied: at, Truncated: at, Members: []shard.Member{c.holder.config.Self}})
}

// erase deletes the copy, and keeps a vote.
func (c *shardCopy) erase(vote shard.Vote) {
	h, b := c.holder, c.holder.store.NewBatch()
	b.EraseShard(c.shard)
	b.SetShardVote(c.shard, voteRecord{c.owner, vote}.encode())
	h.config.Log.Debug("erased a copy that other agents hold now", "shard", c.shard)
	h.must(h.sync(b))
	h.must(h.open(c.shard, c.owner.generation))
}

// SetGenerations carries out a recovery: the copies of shards that have a new generation become stale, or its seed.
func (h *Holder) SetGenerations(generations [store.Shards]Generation) {
	h.call(func() {
		for s, c := range h.copies {
			if generations[s] != c.owner.generation && !h.halted.Load() {
				c.close()
				h.must(h.sync(nil))
				h.must(h.open(c.shard, generations[s]))
			}
		}
	})
}
