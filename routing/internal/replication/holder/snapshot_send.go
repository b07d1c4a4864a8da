package holder

import (
	"cmp"
	"errors"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/replication/link"
)

func (c *shardCopy) CanSendSnapshot() bool {
	return c.holder.snapshots.sending < maxSnapshots && !c.holder.halted.Load()
}

func (c *shardCopy) SendSnapshot(m *pb.Message) {
	h, to := c.holder, m.GetTo()
	sent := func(err error) {
		if err != nil {
			h.config.Log.Debug("a snapshot did not arrive, and will be sent again", "shard", c.shard, "error", err)
		}
		if c.replica != nil {
			c.touch().SnapshotSent(h.now, to, err == nil)
		}
	}
	if !c.CanSendSnapshot() || h.config.Peers.IsFull(to) && c.isDispensable(to) {
		h.post(func() { sent(errors.New("the sender is busy, or the receiver's disk is full")) })
		return
	}
	h.snapshots.sending++
	start := &snapshotStart{c.envelopeOf(m).append(nil), c.clock(), c.state.last.clock, c.state.last.bytes}
	reader := h.store.NewReader() // here, where nothing is applied meanwhile
	h.snapshots.running.Go(func() {
		defer reader.Close()
		conn, err := h.snapshots.dial(h.config.Peers, to)
		if err == nil {
			err = h.snapshots.use(conn, func() error { return h.sendSnapshot(conn, c.shard, start, reader) })
		}
		h.post(func() {
			h.snapshots.sending--
			sent(err)
		})
	})
}

// isDispensable reports whether the shard has a majority without a member.
func (c *shardCopy) isDispensable(id uint64) bool {
	others, quorum := c.othersWithRoom()
	member, _ := c.state.Member(id)
	return member.Learner || others+1 >= quorum
}

func (h *Holder) sendSnapshot(conn *link.Conn, s store.Shard, start *snapshotStart, reader *store.Reader) error {
	// The answer is read all along: that is what notices a receiver that has gone or refuses.
	answered := make(chan error, 1)
	go func() {
		outcome, err := link.ReadValue[snapshotOutcome](conn, link.Outcome)
		if err == nil && outcome.Error != "" {
			err = errors.New(outcome.Error)
		}
		answered <- err
		conn.Close()
	}()
	link.SendValue(conn, link.SnapshotStart, start)
	var piece []byte
	var broken error
	err := reader.ShardRecords(s, func(key, value []byte) error {
		if piece = appendField(appendField(piece, key), value); len(piece) >= pieceBytes {
			broken, piece = h.sendPiece(conn, piece), piece[:0]
		}
		return broken
	})
	if err != nil && broken == nil {
		h.must(err)
		return err
	}
	if cmp.Or(broken, h.sendPiece(conn, piece)) == nil {
		conn.Send(link.SnapshotEnd, nil)
	}
	defer time.AfterFunc(installWithin, conn.Close).Stop()
	return <-answered
}

func (h *Holder) sendPiece(conn *link.Conn, piece []byte) error {
	conn.Send(link.SnapshotRecords, piece)
	h.config.Counters.SnapshotBytesSent.Add(uint64(len(piece)))
	return conn.Drain(pieceBytes)
}
