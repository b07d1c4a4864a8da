package holder

import (
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/replication/link"
	"github.com/lyra-mq/lyra/routing/internal/shard"
)

// The holder under test is member 1 of testShard. The test plays the other members.
const testShard store.Shard = 3

var three = []shard.Member{{ID: 1, Name: "a"}, {ID: 2, Name: "b"}, {ID: 3, Name: "c"}}

// testHolder is a Holder on a real store, and its Peers.
type testHolder struct {
	*Holder
	t      testing.TB
	fs     *vfs.MemFS
	config Config

	// near is the holder's link to everyone, and sent has the messages that arrive at its other end.
	near *link.Conn
	sent chan *pb.Message
	dial func() (*link.Conn, error)

	failed     chan error
	rolledBack chan struct{}
	led        chan *Log
}

// terabyteDisk gives a file system in memory a size, without which the store never refuses a write.
type terabyteDisk struct{ vfs.FS }

func (terabyteDisk) GetDiskUsage(string) (vfs.DiskUsage, error) {
	return vfs.DiskUsage{AvailBytes: 1 << 40, TotalBytes: 1 << 40}, nil
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func linkPair() (near, far *link.Conn) {
	a, b := net.Pipe()
	return link.New(a), link.New(b)
}

// startHolder starts a holder that founds testShard, if it is among the founders.
func startHolder(t testing.TB, fs *vfs.MemFS, self shard.Member, founders []shard.Member) *testHolder {
	h := &testHolder{
		t: t, fs: fs, sent: make(chan *pb.Message, 10000), dial: func() (*link.Conn, error) { return nil, net.ErrClosed },
		failed: make(chan error, 1), rolledBack: make(chan struct{}, 1), led: make(chan *Log, 100),
	}
	var failed atomic.Bool
	st, err := store.Open(store.Options{Dir: "data", FS: terabyteDisk{fs}, Failed: func(err error) {
		failed.Store(true)
		h.failed <- err
	}})
	check(t, err)
	h.config = Config{
		Store: st, Log: slog.New(slog.DiscardHandler), Self: self, Peers: h, Counters: new(Counters),
		Founders: func(s store.Shard) []shard.Member { return map[store.Shard][]shard.Member{testShard: founders}[s] },
		Lead:     func(l *Log) { h.led <- l }, Changed: func() {}, Ticked: func() {}, RolledBack: func() { h.rolledBack <- struct{}{} },
	}
	near, far := linkPair()
	h.near = near
	go func() {
		for {
			_, payload, err := far.Read()
			if err != nil {
				return
			}
			e, _ := parseEnvelope(payload)
			h.sent <- e.message
		}
	}()
	h.Holder, err = Start(h.config)
	check(t, err)
	t.Cleanup(func() {
		h.Close()
		near.Close()
		far.Close()
		if !failed.Load() { // a store that has failed is left to the end of the process
			check(t, st.Close())
		}
	})
	return h
}

func startFollower(t testing.TB) *testHolder {
	return startHolder(t, vfs.NewCrashableMem(), three[0], three)
}

// restart starts another holder on what a power cut would leave of the disk.
func (h *testHolder) restart() *testHolder {
	return startHolder(h.t, h.fs.CrashClone(vfs.CrashCloneCfg{}), h.config.Self, h.config.Founders(testShard))
}

func (h *testHolder) Links(member uint64) (control, data *link.Conn) {
	if member == h.config.Self.ID {
		return nil, nil
	}
	return h.near, h.near
}

func (h *testHolder) DialSnapshot(uint64) (*link.Conn, error) { return h.dial() }
func (h *testHolder) IsFull(uint64) bool                      { return false }
func (h *testHolder) IsStopping(uint64) bool                  { return false }

// from2 returns a message from member 2 to member 1.
func from2(kind pb.MessageType, term uint64) *pb.Message {
	return &pb.Message{Type: kind.Enum(), From: new(uint64(2)), To: new(uint64(1)), Term: new(term)}
}

// appendAfter returns a message that appends an entry of term 2, and commits it.
func appendAfter(last shard.Position, data []byte) *pb.Message {
	m := from2(pb.MsgApp, 2)
	m.Index, m.LogTerm, m.Commit = new(last.Index), new(last.Term), new(last.Index+1)
	m.Entries = []*pb.Entry{{Index: new(last.Index + 1), Term: new(uint64(2)), Data: data}}
	return m
}

var founded = shard.Founding(three).Applied

// setRow returns a proposal that sets a row of testShard.
func (h *testHolder) setRow(key string) []byte {
	b := h.store.NewBatch()
	b.SetMailboxRow(testShard.Number(), key, []byte("set"))
	return b.Encode(make([]byte, headerLen))
}

func (h *testHolder) row(key string) string {
	reader := h.store.NewReader()
	defer reader.Close()
	value, err := reader.MailboxRow(testShard.Number(), key)
	check(h.t, err)
	return string(value)
}

func (h *testHolder) stored() (voteRecord, stateRecord) {
	reader := h.store.NewReader()
	defer reader.Close()
	vote, state, err := readRecords(reader, testShard)
	check(h.t, err)
	return vote, state
}

func (h *testHolder) deliver(generation Generation, m *pb.Message) {
	_, err := h.Receive(m.GetFrom(), envelope{0, uint64(testShard), generation, m}.append(nil))
	check(h.t, err)
}

// settle waits until the holder has done all that its input so far leads to, and returns what it has sent.
func (h *testHolder) settle() (sent []*pb.Message) {
	for range 3 { // the input, its sync, and what follows from that
		h.call(func() {})
		h.call(func() {}) // a Flush lies between the two
		_ = h.store.Sync(nil)
	}
	h.near.Send(link.Raft, envelope{message: &pb.Message{Context: []byte("end")}}.append(nil))
	for m := receive(h.t, h.sent); string(m.GetContext()) != "end"; m = receive(h.t, h.sent) {
		sent = append(sent, m)
	}
	return sent
}

// answers delivers a message, and reports whether the holder says yes with a message of some kind.
func (h *testHolder) answers(m *pb.Message, kind pb.MessageType) bool {
	h.deliver(Generation{}, m)
	return saysYes(h.settle(), kind)
}

func saysYes(sent []*pb.Message, kind pb.MessageType) bool {
	return slices.ContainsFunc(sent, func(m *pb.Message) bool { return m.GetType() == kind && !m.GetReject() })
}

// snapshotStartAt returns the first frame of a snapshot from member 2.
func snapshotStartAt(index uint64) *snapshotStart {
	m := from2(pb.MsgSnap, 2)
	m.Snapshot = &pb.Snapshot{Data: encodeMembers(three), Metadata: &pb.SnapshotMetadata{
		Index: new(index), Term: new(uint64(2)), ConfState: &pb.ConfState{Voters: []uint64{1, 2, 3}},
	}}
	return &snapshotStart{Envelope: envelope{0, uint64(testShard), Generation{}, m}.append(nil), Clock: 3, LastClock: 2, Bytes: 1}
}

// rowRecord returns a frame of a snapshot's records with the row that setRow sets.
func rowRecord(key string) []byte {
	return appendField(appendField(nil, fmt.Appendf(nil, "m\x8c\x00\x00\x00\x00\x09%s", key)), []byte("set"))
}

// offerSnapshot has send write a snapshot, and returns the holder's answer.
func (h *testHolder) offerSnapshot(send func(*link.Conn)) string {
	near, far := linkPair()
	defer far.Close()
	go h.ReceiveSnapshot(2, near)
	send(far)
	outcome, err := link.ReadValue[snapshotOutcome](far, link.Outcome)
	check(h.t, err)
	return outcome.Error
}

func sendRecords(start *snapshotStart, records []byte) func(*link.Conn) {
	return func(conn *link.Conn) {
		link.SendValue(conn, link.SnapshotStart, start)
		conn.Send(link.SnapshotRecords, records)
		conn.Send(link.SnapshotEnd, nil)
	}
}

const patience = time.Minute

func receive[T any](t testing.TB, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(patience):
		t.Fatal("nothing has happened")
	}
	return value
}

// eventually tries a condition at each of the holder's ticks.
func eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	ticks, deadline := time.Tick(shard.TickEvery), time.Now().Add(patience)
	for !condition() {
		if (<-ticks).After(deadline) {
			t.Fatalf("it is still not so that %s", what)
		}
	}
}
