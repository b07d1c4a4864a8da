package holder

import (
	"errors"
	"net"

	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/replication/link"
	"github.com/lyra-mq/lyra/routing/internal/shard"
)

// incoming is a snapshot that has arrived whole.
type incoming struct {
	records *store.Snapshot
	state   stateRecord
}

// ReceiveSnapshot reads a snapshot from a member, hands it to its shard, and closes the link.
func (h *Holder) ReceiveSnapshot(from uint64, conn *link.Conn) {
	_ = h.snapshots.use(conn, func() error { // the sender logs what went wrong, and tries again
		var outcome snapshotOutcome
		if err := h.receiveSnapshot(from, conn); err != nil {
			outcome.Error = err.Error()
		}
		link.SendValue(conn, link.Outcome, &outcome)
		return conn.Drain(0)
	})
}

func (h *Holder) receiveSnapshot(from uint64, conn *link.Conn) error {
	start, err := link.ReadValue[snapshotStart](conn, link.SnapshotStart)
	if err != nil {
		return err
	}
	now, _ := h.store.Now()
	e, state, err := start.parse(from, now)
	if err != nil {
		return err
	}
	// A sender that has given up on a disk that hangs tries again, and each try would wait here.
	receiving := &h.snapshots.receiving[e.shard]
	if receiving.Swap(true) {
		return errors.New("the receiver is busy with an earlier snapshot of this shard")
	}
	defer receiving.Store(false)
	in := &incoming{h.store.NewSnapshot(store.Shard(e.shard)), state}
	defer in.records.Close()
	if err := h.readPieces(conn, in.records); err != nil {
		return err
	}
	if err := in.records.Finish(in.state.encode(encodeMembers(in.state.Members))); err != nil {
		return err
	}
	delivered := h.call(func() {
		c := h.copies[e.shard]
		c.incoming = in
		if c.receive(e); c.replica != nil {
			c.replica.Flush(h.now)
		}
		c.incoming = nil
	})
	if !delivered {
		return net.ErrClosed
	}
	return nil
}

func (h *Holder) readPieces(conn *link.Conn, records *store.Snapshot) error {
	for {
		kind, piece, err := conn.Read()
		if err != nil || kind == link.SnapshotEnd {
			return err
		} else if kind != link.SnapshotRecords {
			continue
		}
		// One piece is let in whatever the floor, so that a full holder can still follow a shard that has been emptied.
		if now, _ := h.store.Now(); len(piece) >= pieceBytes {
			if err := h.store.CheckRoom(now, len(piece)); err != nil {
				return err
			}
		}
		h.config.Counters.SnapshotBytesRead.Add(uint64(len(piece)))
		if err := splitRecords(piece, records.Add); err != nil {
			return err
		}
	}
}

func (c *shardCopy) InstallSnapshot(shard.State) {
	h := c.holder
	h.commit()
	if h.must(c.incoming.records.Install()); h.halted.Load() {
		return
	}
	h.config.Counters.Synced.Store(h.store.Commits())
	c.state, h.changed = c.incoming.state, true
	c.account()
}
