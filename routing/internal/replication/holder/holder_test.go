package holder

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/replication/link"
	"github.com/lyra-mq/lyra/routing/internal/shard"
)

func TestAConfirmedEntryOutlivesAPowerCut(t *testing.T) {
	h := startFollower(t)
	if !h.answers(appendAfter(founded, h.setRow("row")), pb.MsgAppResp) || h.row("row") != "set" {
		t.Fatal("the entry was not confirmed and applied")
	}
	h = h.restart()
	if h.deliver(Generation{}, from2(pb.MsgHeartbeat, 2)); len(h.settle()) == 0 || h.row("row") != "set" {
		t.Error("the entry was not applied again")
	}
}

func TestAFoundingOutlivesAPowerCut(t *testing.T) {
	h := startFollower(t)
	if _, state := startHolder(t, h.fs.CrashClone(vfs.CrashCloneCfg{}), three[0], nil).stored(); state.Applied != founded {
		t.Errorf("the state is %+v", state)
	}
}

func TestASnapshotThatCannotBeInstalledIsNotConfirmed(t *testing.T) {
	h := startFollower(t)
	if !h.answers(from2(pb.MsgHeartbeat, 2), pb.MsgHeartbeatResp) { // so that the snapshot brings no new term to write
		t.Fatal("the heartbeat has no answer")
	}
	h.store.Fail(errors.New("broken"))
	h.offerSnapshot(sendRecords(snapshotStartAt(10), rowRecord("row")))
	if saysYes(h.settle(), pb.MsgAppResp) || h.answers(from2(pb.MsgHeartbeat, 2), pb.MsgHeartbeatResp) {
		t.Error("the holder answers after its disk has failed")
	}
}

func TestNothingIsAppliedAfterAMalformedEntry(t *testing.T) {
	h := startFollower(t)
	// Entries this large are applied one at a time.
	m := appendAfter(founded, bytes.Repeat([]byte{0xff}, 2<<20))
	m.Entries, m.Commit = append(m.Entries, appendAfter(shard.Position{Index: 2, Term: 2}, h.setRow("later")).GetEntries()...), new(uint64(3))
	h.deliver(Generation{}, m)
	if err := receive(t, h.failed); !errors.Is(err, store.ErrDamaged) {
		t.Errorf("the store failed with %v", err)
	}
	h.settle()
	if _, state := h.stored(); state.Applied != founded || h.row("later") != "" {
		t.Errorf("the state is %+v", state)
	}
}

func TestADiskThatWentBackStopsEveryShard(t *testing.T) {
	h := startFollower(t)
	answersInAnotherShard := func() bool {
		_, err := h.Receive(2, envelope{message: from2(pb.MsgHeartbeat, 2)}.append(nil))
		check(t, err)
		return saysYes(h.settle(), pb.MsgHeartbeatResp)
	}
	if !answersInAnotherShard() {
		t.Fatal("the heartbeat has no answer")
	}
	heartbeat := from2(pb.MsgHeartbeat, 2)
	heartbeat.Commit = new(uint64(10))
	h.deliver(Generation{}, heartbeat)
	if receive(t, h.rolledBack); answersInAnotherShard() {
		t.Error("the holder still answers")
	}
}

// occupy keeps the holder's goroutine busy until resume is closed.
func (h *testHolder) occupy() (resume chan struct{}) {
	busy, resume := make(chan struct{}), make(chan struct{})
	h.post(func() {
		close(busy)
		<-resume
	})
	receive(h.t, busy)
	return resume
}

func TestABusyHolderKeepsOnlySoMuchNewsWaiting(t *testing.T) {
	h := startFollower(t)
	defer close(h.occupy())
	for range maxEvents {
		h.Learn(nil, 0)
		h.SetTargets([store.Shards][]shard.Member{})
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.events) > maxEvents {
		t.Errorf("%d events wait", len(h.events))
	}
}

func TestABusyHolderKeepsOnlySoManyMessagesWaiting(t *testing.T) {
	h := startFollower(t)
	resume := h.occupy()
	const size, room = 1 << 20, maxWaiting >> 20
	large := appendAfter(shard.Position{Index: 9, Term: 2}, make([]byte, size))
	for range 2 * room {
		h.deliver(Generation{}, large)
	}
	close(resume)
	if answers := len(h.settle()); answers == 0 || answers > room {
		t.Errorf("%d messages have waited", answers)
	}
	if !h.answers(appendAfter(founded, h.setRow("row")), pb.MsgAppResp) {
		t.Error("it takes in no more")
	}
}

func TestAnErasedCopyVotesAsIfItHadItsLog(t *testing.T) {
	h := startFollower(t)
	last := shard.Position{Index: 2, Term: 2}
	h.answers(appendAfter(founded, h.setRow("row")), pb.MsgAppResp)
	h.Learn([]View{{Shard: testShard, Status: shard.Status{Leading: true, Term: 2, State: shard.State{Applied: last, Members: three[1:]}}}}, 0)
	h.settle()
	h = h.restart()
	if vote, state := h.stored(); vote.Erased != last || state.Applied.Index != 0 || h.row("row") != "" {
		t.Fatalf("the copy is not erased: %+v, %+v", vote, state)
	}
	wouldVote := func(candidate shard.Position) bool {
		m := from2(pb.MsgPreVote, 3)
		m.Index, m.LogTerm = new(candidate.Index), new(candidate.Term)
		return h.answers(m, pb.MsgPreVoteResp)
	}
	eventually(t, "it votes for a candidate that has the log", func() bool { return wouldVote(last) })
	if wouldVote(founded) {
		t.Error("it votes for a candidate that lacks what it had confirmed")
	}
}

func TestTwoRecoveriesWithOneNumberDoNotMeet(t *testing.T) {
	h := startFollower(t)
	h.answers(appendAfter(founded, h.setRow("row")), pb.MsgAppResp)
	own, other := Generation{Number: 1, Seed: 1}, Generation{Number: 1, Seed: 2}
	h.SetGenerations([store.Shards]Generation{testShard: own})
	log := receive(t, h.led)
	if h.deliver(other, from2(pb.MsgHeartbeat, 100)); saysYes(h.settle(), pb.MsgHeartbeatResp) || h.row("row") != "set" {
		t.Error("the seed follows a leader of the other recovery, or has lost its records")
	}

	h.SetGenerations([store.Shards]Generation{testShard: other})
	receive(t, log.Done())
	if h.deliver(other, from2(pb.MsgHeartbeat, 2)); !saysYes(h.settle(), pb.MsgHeartbeatResp) || !h.Views()[0].Stale {
		t.Errorf("the recovery that lost has not made way: %+v", h.Views())
	}

	// A plan that wins may also be one that has never recovered this shard.
	h.SetGenerations([store.Shards]Generation{})
	if h.settle(); !h.Views()[0].Stale {
		t.Errorf("the shard was founded again, on its old records: %+v", h.Views())
	}
}

func TestARecoveryDropsEntriesThatHaveNoState(t *testing.T) {
	h := startHolder(t, vfs.NewCrashableMem(), three[0], nil)
	b := h.store.NewBatch()
	b.SetLogEntry(testShard, store.LogEntry{Index: 3, Term: 9, Data: h.setRow("stray")})
	check(t, h.store.Sync(b))
	h.SetGenerations([store.Shards]Generation{testShard: {Number: 1, Seed: 1}})
	receive(t, h.led)
	reader := h.store.NewReader()
	defer reader.Close()
	if log, err := readLog(reader, testShard, 1); err != nil || len(log) != 1 {
		t.Errorf("the log has %+v, %v", log, err)
	}
}

// startLeader returns the only member of a shard, once it has begun to add member 2.
func startLeader(t *testing.T, rows int, dial func() (*link.Conn, error)) *testHolder {
	h := startHolder(t, vfs.NewCrashableMem(), three[0], three[:1])
	h.call(func() { h.dial = dial })
	log, committed := receive(t, h.led), make(chan error, rows)
	for i := range rows {
		b := h.store.NewBatch()
		b.SetMailboxRow(testShard.Number(), fmt.Sprint(i), bytes.Repeat([]byte{byte(i)}, 100<<10))
		log.Commit(b, func(err error) { committed <- err })
	}
	for range rows {
		check(t, receive(t, committed))
	}
	h.SetTargets([store.Shards][]shard.Member{testShard: three[:2]})
	return h
}

// connect passes on one holder's messages to another, until the test ends.
func connect(t *testing.T, from, to *testHolder) {
	ctx := t.Context()
	go func() {
		for {
			select {
			case m := <-from.sent:
				_, _ = to.Receive(m.GetFrom(), envelope{shard: uint64(testShard), message: m}.append(nil)) // a lost one is sent again
			case <-ctx.Done():
				return
			}
		}
	}()
}

func TestANewMemberIsFilledBySnapshot(t *testing.T) {
	for name, rows := range map[string]int{"in memory": 2, "in tables": 30} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			follower := startHolder(t, vfs.NewCrashableMem(), three[1], nil)
			leader := startLeader(t, rows, func() (*link.Conn, error) {
				near, far := linkPair()
				go follower.ReceiveSnapshot(1, far)
				return near, nil
			})
			connect(t, leader, follower)
			connect(t, follower, leader)
			eventually(t, "the new member has a vote", func() bool {
				_, state := follower.stored()
				m, member := state.Member(2)
				return member && !m.Learner
			})
			restarted := follower.restart()
			for i := range rows {
				if got := restarted.row(fmt.Sprint(i)); got == "" || got != leader.row(fmt.Sprint(i)) {
					t.Fatalf("row %d has %d bytes", i, len(got))
				}
			}
		})
	}
}

// A handshake may wait for a lock that Close's caller has.
func TestCloseDoesNotWaitForASnapshotsHandshake(t *testing.T) {
	dialling, closed := make(chan struct{}, 100), make(chan struct{})
	leader := startLeader(t, 0, func() (*link.Conn, error) {
		dialling <- struct{}{}
		<-closed
		return nil, net.ErrClosed
	})
	follower := startHolder(t, vfs.NewCrashableMem(), three[1], nil)
	connect(t, leader, follower)
	connect(t, follower, leader)
	receive(t, dialling)
	go func() {
		leader.Close()
		close(closed)
	}()
	receive(t, closed)
}

func TestABadSnapshotChangesNothing(t *testing.T) {
	h := startFollower(t)
	h.answers(appendAfter(founded, h.setRow("old")), pb.MsgAppResp)
	for name, send := range map[string]func(*link.Conn){
		"a record is cut short":       sendRecords(snapshotStartAt(10), rowRecord("new")[:5]),
		"a record comes twice":        sendRecords(snapshotStartAt(10), append(rowRecord("new"), rowRecord("new")...)),
		"a record is not the shard's": sendRecords(snapshotStartAt(10), appendField(appendField(nil, []byte("a")), nil)),
		"it names no entry":           sendRecords(snapshotStartAt(0), rowRecord("new")),
		"it has no envelope":          sendRecords(&snapshotStart{}, nil),
	} {
		if h.offerSnapshot(send) == "" || h.row("old") != "set" || h.row("new") != "" {
			t.Errorf("a snapshot was taken in though %s", name)
		}
	}
	if refusal := h.offerSnapshot(sendRecords(snapshotStartAt(10), rowRecord("new"))); refusal != "" || h.row("old") != "" || h.row("new") != "set" {
		t.Errorf("a good snapshot was not taken in: %s", refusal)
	}
}
