package holder

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"net"
	"sync"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/replication/link"
	"github.com/lyra-mq/lyra/routing/internal/shard"
)

const (
	// maxSnapshots bounds those being sent at once. Each pins the store's files as they were.
	maxSnapshots = 4
	// pieceBytes is the size of a frame of records. A snapshot has two or three in memory.
	pieceBytes = 256 << 10
)

// snapshots keeps track of those on their way, in either direction, so that the holder can end them.
type snapshots struct {
	sending int // belongs to the holder's goroutine

	stopped context.Context
	cancel  context.CancelFunc
	// mu orders the start of a transfer and stop.
	mu      sync.Mutex
	running sync.WaitGroup
}

// use runs a transfer on a link, and closes that.
func (s *snapshots) use(conn *link.Conn, transfer func() error) error {
	defer conn.Close()
	s.mu.Lock()
	if s.stopped.Err() != nil {
		s.mu.Unlock()
		return net.ErrClosed
	}
	s.running.Add(1)
	s.mu.Unlock()
	defer s.running.Done()
	defer context.AfterFunc(s.stopped, conn.Close)()
	return transfer()
}

// dial is Peers.DialSnapshot, but does not wait for it beyond a stop. A dial
// includes a handshake, which may need a lock that the holder's closer has.
func (s *snapshots) dial(peers Peers, to uint64) (*link.Conn, error) {
	var conn *link.Conn
	dialled := make(chan error)
	go func() {
		var err error
		conn, err = peers.DialSnapshot(to)
		select {
		case dialled <- err:
		case <-s.stopped.Done():
			if err == nil {
				conn.Close()
			}
		}
	}()
	select {
	case err := <-dialled:
		return conn, err
	case <-s.stopped.Done():
		return nil, net.ErrClosed
	}
}

func (s *snapshots) stop() {
	s.mu.Lock()
	s.cancel()
	s.mu.Unlock()
	s.running.Wait()
}

// snapshotStart is the first frame of a snapshot.
type snapshotStart struct {
	Envelope []byte
	// Clock is the shard's clock now. LastClock and Bytes are the header of the last entry applied.
	Clock, LastClock mailbox.Time
	Bytes            int64
}

// snapshotOutcome is the receiver's answer. Error is empty if it has taken the snapshot in.
type snapshotOutcome struct{ Error string }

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
	return <-answered
}

func (h *Holder) sendPiece(conn *link.Conn, piece []byte) error {
	conn.Send(link.SnapshotRecords, piece)
	h.config.Counters.SnapshotBytesSent.Add(uint64(len(piece)))
	return conn.Drain(pieceBytes)
}

// A frame of records is keys and values by turns, each after its length as a varint.
func appendField(b, field []byte) []byte {
	return append(binary.AppendUvarint(b, uint64(len(field))), field...)
}

func cutField(b []byte) (field, rest []byte, ok bool) {
	length, n := binary.Uvarint(b)
	if n <= 0 || length > uint64(len(b)-n) {
		return nil, nil, false
	}
	return b[n : n+int(length)], b[n+int(length):], true
}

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
	e, err := parseEnvelope(start.Envelope)
	if err != nil || e.message.GetFrom() != from || e.message.GetType() != pb.MsgSnap {
		return errMalformed
	}
	now, _ := h.store.Now()
	in := &incoming{records: h.store.NewSnapshot(store.Shard(e.shard)), state: stateRecord{
		owner: owner{h.config.Self.ID, e.generation}, last: header{start.LastClock, start.Bytes}, offset: start.Clock - now,
	}}
	defer in.records.Close()
	if in.state.State, err = shard.StateOf(e.message.GetSnapshot()); err != nil {
		return err
	}
	if err := h.readRecords(conn, in.records); err != nil {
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

func (h *Holder) readRecords(conn *link.Conn, records *store.Snapshot) error {
	for {
		kind, piece, err := conn.Read()
		if err != nil || kind == link.SnapshotEnd {
			return err
		}
		// One piece is let in whatever the floor, so that a full holder can still follow a shard that has been emptied.
		if now, _ := h.store.Now(); len(piece) >= pieceBytes {
			if err := h.store.CheckRoom(now, len(piece)); err != nil {
				return err
			}
		}
		h.config.Counters.SnapshotBytesRead.Add(uint64(len(piece)))
		for kind == link.SnapshotRecords && len(piece) > 0 {
			key, rest, keyOK := cutField(piece)
			value, rest, valueOK := cutField(rest)
			if !keyOK || !valueOK {
				return errMalformed
			}
			if err := records.Add(key, value); err != nil {
				return err
			}
			piece = rest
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
