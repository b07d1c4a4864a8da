package holder

import (
	"context"
	"encoding/binary"
	"net"
	"sync"
	"sync/atomic"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/encoding/protowire"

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
	// installWithin is how long a receiver may take to answer after the last record. Until then, the link
	// itself ends a transfer that makes no progress. Afterwards it sees only pings, which go on while a disk hangs.
	installWithin = 30 * time.Second
)

// snapshots keeps track of those on their way, in either direction, so that the holder can end them.
type snapshots struct {
	sending int // belongs to the holder's goroutine
	// receiving is set for each shard of which one is arriving, or waits to be installed.
	receiving [store.Shards]atomic.Bool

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

// parse returns the snapshot's message, which must be from a member, and the state
// that a copy has once it is installed. now is the receiver's clock.
func (s *snapshotStart) parse(from uint64, now mailbox.Time) (e envelope, state stateRecord, err error) {
	if e, err = parseEnvelope(s.Envelope); err != nil || e.message.GetFrom() != from || e.message.GetType() != pb.MsgSnap {
		return e, state, errMalformed
	}
	state = stateRecord{owner: owner{e.message.GetTo(), e.generation}, last: header{s.LastClock, s.Bytes}, offset: s.Clock - now}
	state.State, err = shard.StateOf(e.message.GetSnapshot())
	return e, state, err
}

// snapshotOutcome is the receiver's answer. Error is empty if it has taken the snapshot in.
type snapshotOutcome struct{ Error string }

// A frame of records is keys and values by turns, each after its length as a varint.
func appendField(b, field []byte) []byte {
	return append(binary.AppendUvarint(b, uint64(len(field))), field...)
}

// splitRecords visits the records of a frame.
func splitRecords(piece []byte, visit func(key, value []byte) error) error {
	for len(piece) > 0 {
		key, keyLen := protowire.ConsumeBytes(piece)
		if keyLen < 0 {
			return errMalformed
		}
		value, valueLen := protowire.ConsumeBytes(piece[keyLen:])
		if valueLen < 0 {
			return errMalformed
		}
		if err := visit(key, value); err != nil {
			return err
		}
		piece = piece[keyLen+valueLen:]
	}
	return nil
}
