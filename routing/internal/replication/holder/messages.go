package holder

import (
	"encoding/binary"
	"errors"
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/replication/link"
	"github.com/lyra-mq/lyra/routing/internal/shard"
)

// maxBacklog is the bytes waiting on a link beyond which messages are dropped. Raft sends them again.
const maxBacklog = 32 << 20

// maxWaiting is the same for the messages that have arrived, and wait for the holder's goroutine.
const maxWaiting = 64 << 20

// envelope is a Raft message between agents. On the wire it is its four numbers
// as varints, and then the message as Protocol Buffers.
type envelope struct {
	// synced is the sender's Counters.Synced, by which a disk that goes back in time is found out.
	synced     uint64
	shard      uint64
	generation Generation
	message    *pb.Message
}

func (c *shardCopy) envelopeOf(m *pb.Message) envelope {
	return envelope{c.holder.config.Counters.Synced.Load(), uint64(c.shard), c.owner.generation, m}
}

func (e envelope) append(b []byte) []byte {
	for _, n := range [...]uint64{e.synced, e.shard, e.generation.Number, e.generation.Seed} {
		b = binary.AppendUvarint(b, n)
	}
	b, _ = proto.MarshalOptions{}.MarshalAppend(b, e.message) // it has no required field and no text
	return b
}

var errMalformed = errors.New("malformed message between holders")

func parseEnvelope(payload []byte) (e envelope, err error) {
	rest, ok := decodeNumbers(payload, []*uint64{&e.synced, &e.shard, &e.generation.Number, &e.generation.Seed})
	if e.message = new(pb.Message); !ok || e.shard >= store.Shards {
		return e, errMalformed
	}
	return e, proto.Unmarshal(rest, e.message)
}

// Send keeps heartbeats and votes out from behind large entries.
func (c *shardCopy) Send(m *pb.Message) {
	h := c.holder
	conn, data := h.config.Peers.Links(m.GetTo())
	if m.GetType() == pb.MsgApp {
		conn = data
	}
	if conn == nil || conn.Backlog() > maxBacklog || h.halted.Load() {
		return
	}
	conn.Queue(link.Raft, c.envelopeOf(m).append)
	if !slices.Contains(h.unflushed, conn) {
		h.unflushed = append(h.unflushed, conn)
	}
}

// Receive takes in the payload of a link.Raft frame from a member, and returns
// that member's Counters.Synced.
func (h *Holder) Receive(from uint64, payload []byte) (synced uint64, err error) {
	e, err := parseEnvelope(payload)
	if err == nil && (e.message.GetFrom() != from || e.message.GetType() == pb.MsgSnap) {
		err = errMalformed
	}
	if err == nil && h.waiting.Load() < maxWaiting {
		size := int64(len(payload) + (1+len(e.message.GetEntries()))*shard.SizeOf(0))
		h.waiting.Add(size)
		h.post(func() {
			h.waiting.Add(-size)
			h.copies[e.shard].receive(e)
		})
	}
	return e.synced, err
}

func (c *shardCopy) receive(e envelope) {
	h, m := c.holder, e.message
	if e.generation != c.owner.generation || m.GetTo() != c.owner.member || h.halted.Load() {
		return
	}
	if c.replica == nil {
		// Either a leader has made this agent a member, or it has been one, and its vote may still be needed.
		if kind := m.GetType(); kind != pb.MsgHeartbeat && kind != pb.MsgApp && kind != pb.MsgSnap && c.ownVote().Erased.Index == 0 {
			return
		}
		h.must(c.start(shard.Saved{}, false))
	}
	bytes := 0
	for _, entry := range m.GetEntries() {
		bytes += len(entry.GetData())
	}
	if bytes > 0 && !c.mayWrite(bytes) {
		return
	}
	switch err := c.touch().Receive(h.now, m); {
	case errors.Is(err, shard.ErrRolledBack):
		h.halted.Store(true) // the other shards are on the same disk
		h.closeCopies()
		h.config.RolledBack()
	case err != nil:
		h.config.Log.Debug("dropped a message between holders", "shard", c.shard, "error", err)
	}
}

// mayWrite reports whether a follower should take in more. Below its disk floor
// it falls behind, while the others can do without it. If they cannot, it goes on:
// the leader then refuses puts, and acks are what frees the disk.
func (c *shardCopy) mayWrite(bytes int) bool {
	if c.holder.hasRoom(bytes) {
		return true
	}
	others, quorum := c.othersWithRoom()
	return others < quorum && !c.isStale()
}

// othersWithRoom counts the other voters that can be reached and are above their disk floors.
func (c *shardCopy) othersWithRoom() (others, quorum int) {
	peers, voters := c.holder.config.Peers, 0
	for _, m := range c.state.Members {
		if m.Learner {
			continue
		}
		voters++
		if control, _ := peers.Links(m.ID); control != nil && !peers.IsFull(m.ID) {
			others++
		}
	}
	return others, voters/2 + 1
}
