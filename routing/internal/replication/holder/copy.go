package holder

import (
	"bytes"
	"fmt"
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/shard"
)

// shardCopy is what this agent has of one shard, which may be nothing. It is
// the shard.Host of its replica, and belongs to the holder's goroutine.
type shardCopy struct {
	holder *Holder
	shard  store.Shard
	owner  owner
	// replica is nil until this agent is a member, and after close.
	replica *shard.Replica
	dirty   bool

	vote  voteRecord
	state stateRecord
	// staleLast is the end of the log while there is no replica of this member's own to ask.
	staleLast shard.Position
	// members is state.Members encoded, and membersOf what it was encoded from.
	members   []byte
	membersOf []shard.Member
	// accounted is the bytes of messages that the store has been told of.
	accounted int64

	log      *Log      // while leading
	incoming *incoming // while a snapshot's message is being received
}

// isStale reports whether the records, if there are any, are not this member's own.
func (c *shardCopy) isStale() bool { return c.state.owner != c.owner }

// touch returns the replica, and has it flushed.
func (c *shardCopy) touch() *shard.Replica {
	if !c.dirty {
		c.dirty, c.holder.dirty = true, append(c.holder.dirty, c)
	}
	return c.replica
}

func (c *shardCopy) tick() {
	if c.replica != nil {
		c.touch().Tick(c.holder.now)
	}
}

func (c *shardCopy) close() {
	if c.replica != nil {
		c.replica.Close()
		if !c.isStale() {
			c.staleLast = c.replica.Status(c.holder.now).Last
		}
	}
	c.holder.store.Account(-c.accounted)
	c.replica, c.accounted = nil, 0
}

// account tells the store how much of the copy is messages, so that it does not take them for garbage.
func (c *shardCopy) account() {
	c.holder.store.Account(c.state.last.bytes - c.accounted)
	c.accounted = c.state.last.bytes
}

// clock reads the shard's clock, which is never behind its last entry.
func (c *shardCopy) clock() mailbox.Time {
	now, _ := c.holder.store.Now()
	c.state.offset = max(c.state.offset, c.state.last.clock-now)
	return now + c.state.offset
}

func (c *shardCopy) writeState(b *store.Batch) {
	if c.members == nil || !slices.Equal(c.membersOf, c.state.Members) {
		c.members, c.membersOf = encodeMembers(c.state.Members), c.state.Members
	}
	b.SetShardState(c.shard, c.state.encode(c.members))
}

func (c *shardCopy) Write(w shard.Write) {
	h := c.holder
	if h.batch == nil {
		h.batch = h.store.NewBatch()
	}
	c.vote, h.writers = voteRecord{c.owner, w.Vote}, append(h.writers, c)
	h.batch.SetShardVote(c.shard, c.vote.encode())
	for _, e := range w.Entries {
		h.batch.SetLogEntry(c.shard, store.LogEntry{Index: e.GetIndex(), Term: e.GetTerm(), Kind: uint64(e.GetType()), Data: e.GetData()})
	}
	if w.Stale > 0 {
		next := w.Entries[len(w.Entries)-1].GetIndex() + 1
		h.batch.DeleteLogEntries(c.shard, next, next+uint64(w.Stale))
	}
}

func (c *shardCopy) ReadLog(low, high uint64) (entries []*pb.Entry, err error) {
	reader := c.holder.store.NewReader()
	defer reader.Close()
	err = reader.LogEntries(c.shard, low, high, func(e store.LogEntry) {
		entries = append(entries, &pb.Entry{Index: new(e.Index), Term: new(e.Term), Type: pb.EntryType(e.Kind).Enum(), Data: bytes.Clone(e.Data)})
	})
	if err == nil && uint64(len(entries)) < high-low {
		err = fmt.Errorf("%w: the log of shard %d lacks entry %d", store.ErrDamaged, c.shard, low+uint64(len(entries)))
	}
	c.holder.must(err)
	return entries, err
}

func (c *shardCopy) Apply(proposals [][]byte, state shard.State) {
	h := c.holder
	if h.halted.Load() { // or the state would cover entries whose records are missing
		return
	}
	b := h.store.NewBatch()
	for _, proposal := range proposals {
		var err error
		if c.state.last, err = addProposal(b, c.shard, proposal); err != nil {
			h.must(err)
			return
		}
	}
	if old := c.state.Truncated.Index; state.Truncated.Index > old {
		b.DeleteLogEntries(c.shard, old+1, state.Truncated.Index+1)
	}
	h.changed = h.changed || !slices.Equal(c.state.Members, state.Members)
	c.state.State = state
	c.writeState(b)
	h.must(h.store.Write(b))
	c.account()
}

func (c *shardCopy) Lead(term uint64, lease *shard.Lease) {
	h := c.holder
	c.clock()
	c.log = &Log{copy: c, holder: h, epoch: Epoch{c.owner.generation.Number, term}, lease: lease, offset: c.state.offset, done: make(chan struct{})}
	c.log.bytes.Store(c.state.last.bytes)
	c.log.noteRoom()
	h.changed = true
	h.config.Counters.Elections.Add(1)
	h.config.Lead(c.log)
}

func (c *shardCopy) StopLeading() {
	c.log.end()
	c.log, c.holder.changed = nil, true
}
