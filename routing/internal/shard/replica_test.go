package shard

import (
	"errors"
	"slices"
	"testing"
	"time"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
)

// These tests script, in a world without chance faults, the cases that the simulation meets too seldom or not at all.

// script plays a test on a shard of the first three holders, once it has a leader and a confirmed put.
func script(t *testing.T, play func(w *world, leader, follower, other *simHolder)) {
	t.Helper()
	w := newCalmWorld(1)
	w.target = slices.Clone(w.holders[:3])
	err := w.play(func() {
		w.begin()
		w.busy = 1
		w.await(func() bool { return w.confirmed.put != 0 })
		w.busy = 0
		w.await(func() bool { return w.unsettled() == "" })
		followers := slices.DeleteFunc(slices.Clone(w.target), func(h *simHolder) bool { return h == w.leader() })
		play(w, w.leader(), followers[0], followers[1])
	})
	if err != nil {
		t.Fatal(err)
	}
}

func (w *world) await(condition func() bool) {
	for deadline := w.now + healWithin; !condition(); w.runFor(time.Millisecond) {
		if w.now > deadline {
			w.fail(errStuck, "the test waits in vain; %s", w.unsettled())
		}
	}
}

func (w *world) isolate(h *simHolder) {
	for i := range w.cut {
		w.cut[i][h.place], w.cut[h.place][i] = true, true
	}
}

// replace gives a member's copy to the fourth holder, and waits until it has erased its own.
func (w *world) replace(h *simHolder) {
	w.target[slices.Index(w.target, h)] = w.holders[3]
	w.await(func() bool { return h.disk().state.Applied.Index == 0 })
}

func message(kind pb.MessageType, from, to *simHolder) *pb.Message {
	return &pb.Message{Type: kind.Enum(), From: new(from.id), To: new(to.id), Term: new(from.disk().vote.Term)}
}

// grantsVote asks for a vote in the next term, for a candidate whose log ends somewhere.
func (h *simHolder) grantsVote(candidate *simHolder, last Position) bool {
	m := message(pb.MsgVote, candidate, h)
	m.Term, m.Index, m.LogTerm = new(h.replica.log.vote.Term+1), new(last.Index), new(last.Term)
	h.receive(m)
	h.replica.Flush(h.clock())
	return h.replica.log.vote.Term == m.GetTerm() && h.replica.log.vote.For == candidate.id
}

func TestARestartedFollowerKeepsItsPromise(t *testing.T) {
	script(t, func(w *world, leader, follower, other *simHolder) {
		w.isolate(follower)
		follower.crash(0)
		follower.start()
		last := leader.replica.log.last()
		if w.runFor(leaseFor); follower.grantsVote(other, last) {
			t.Error("it votes while the leader's lease may hold")
		}
		if w.runFor(promiseFor); !follower.grantsVote(other, last) {
			t.Error("it does not vote once the lease is over")
		}
	})
}

func TestAnErasedCopyElectsNobodyWhoLacksItsEntries(t *testing.T) {
	script(t, func(w *world, _, removed, behind *simHolder) {
		w.isolate(behind)
		w.replace(removed)
		w.isolate(removed)
		if w.runFor(time.Second); removed.grantsVote(behind, behind.replica.log.last()) {
			t.Error("it votes for a member that has missed its removal")
		}
		if !removed.grantsVote(behind, removed.disk().vote.Erased) {
			t.Error("it does not vote for a member that has all that it had")
		}
	})
}

func TestAMemberThatNeverHadACopyDoesNotVote(t *testing.T) {
	script(t, func(w *world, leader, _, _ *simHolder) {
		if w.runFor(time.Second); w.holders[4].grantsVote(leader, leader.replica.log.last()) {
			t.Error("it votes")
		}
	})
}

func TestAMemberDoesNotCampaignWithLessThanItHasErased(t *testing.T) {
	script(t, func(w *world, leader, removed, _ *simHolder) {
		late, records := message(pb.MsgSnap, leader, removed), leader.disk().records
		late.Snapshot = leader.replica.log.snapshot()
		w.replace(removed)
		w.isolate(removed)
		removed.incoming = &records
		removed.receive(late)
		removed.replica.Flush(removed.clock())
		if _, member := removed.disk().state.Member(removed.id); !member {
			t.Fatal("the late snapshot was not installed")
		}
		w.runFor(3 * time.Second)
		removed.receive(message(pb.MsgTimeoutNow, leader, removed))
		if role := removed.replica.node.BasicStatus().RaftState; role != raft.StateFollower {
			t.Errorf("it is in %v", role)
		}
	})
}

// The removal is committed, but the leader has forgotten that. It needs the erased member once more.
func TestALeaderThatForgetsARemovalFinishesIt(t *testing.T) {
	script(t, func(w *world, leader, removed, _ *simHolder) {
		w.target = []*simHolder{leader, removed}
		w.await(func() bool { return w.unsettled() == "" })
		w.target = w.target[:1]
		w.await(func() bool { return removed.disk().state.Applied.Index == 0 })
		leader.versions = leader.versions[:1]
		if leader.crash(0); len(leader.disk().state.Members) != 2 {
			t.Fatal("the leader has not forgotten the removal")
		}
		w.await(func() bool { return w.unsettled() == "" })
	})
}

func TestALateAnswerDoesNotPassForAnErasedCopy(t *testing.T) {
	script(t, func(w *world, leader, removed, other *simHolder) {
		late := message(pb.MsgAppResp, removed, leader)
		late.Index = new(removed.replica.log.last().Index)
		leader.replica.retention = defaultRetention
		w.replace(removed)
		w.isolate(removed)
		w.target = []*simHolder{leader, removed, other}
		asMember := func() Member {
			m, _ := leader.disk().state.Member(removed.id)
			return m
		}
		w.await(func() bool { return asMember().Learner })
		leader.receive(late)
		if w.runFor(time.Second); !asMember().Learner {
			t.Error("it has a vote, and no copy")
		}
		w.heal()
		w.await(func() bool { return w.unsettled() == "" })
	})
}

func TestADiskThatWentBackIsReported(t *testing.T) {
	script(t, func(_ *world, leader, follower, _ *simHolder) {
		heartbeat := message(pb.MsgHeartbeat, leader, follower)
		heartbeat.Commit = new(follower.replica.log.last().Index + 1)
		if err := follower.replica.Receive(follower.clock(), heartbeat); !errors.Is(err, ErrRolledBack) {
			t.Errorf("got %v", err)
		}
	})
}

func TestALogThatCannotBeReadIsNotSent(t *testing.T) {
	script(t, func(w *world, leader, behind, _ *simHolder) {
		leader.replica.retention, leader.damaged = retention{busy: 1 << 20, idle: 1 << 20}, true
		w.isolate(behind)
		w.busy = 1
		w.runFor(time.Second)
		w.heal()
		w.await(func() bool { return leader.serving == nil })
		if !leader.replica.log.unreadable {
			t.Error("the leader has not read its log")
		}
		leader.crash(0)
		leader.damaged, w.busy = false, 0
		w.await(func() bool { return w.unsettled() == "" })
		w.checkCopies()
	})
}

func TestTheLogStaysShortThoughAMemberTakesNothingIn(t *testing.T) {
	for name, stop := range map[string]func(*simHolder){
		"dead": func(h *simHolder) { h.crash(time.Hour) },
		"full": func(h *simHolder) { h.full = true },
	} {
		t.Run(name, func(t *testing.T) {
			script(t, func(w *world, leader, stopped, _ *simHolder) {
				limit := 10 * SizeOf(2)
				leader.replica.retention = retention{busy: limit / 4, idle: limit / 4, absent: limit, active: 100 * limit}
				stop(stopped)
				w.busy = 1
				w.await(func() bool { return len(w.applied) > 40 })
				w.busy = 0
				if w.runFor(stalledAfter + time.Second); leader.replica.log.bytes > limit || len(leader.disk().log) > 10 {
					t.Errorf("the log has %d entries", len(leader.disk().log))
				}
			})
		})
	}
}

// A holder answers nothing while it installs a large snapshot. If that cost it the entries since, it might never catch up.
func TestTheLogIsKeptForASilentMemberThatGetsASnapshot(t *testing.T) {
	script(t, func(w *world, leader, _, _ *simHolder) {
		small, learner := 2*SizeOf(2), w.holders[3]
		leader.replica.retention, leader.snapshotsTake = retention{busy: small, idle: small, absent: small, active: 1 << 20}, 3*activeFor
		w.target = append(w.target, learner)
		w.await(func() bool { return leader.sending > 0 })
		sent := leader.disk().state.Applied
		learner.pause(2 * activeFor)
		w.busy = 1
		w.await(func() bool { return leader.sending == 0 })
		if kept := leader.disk().state; kept.Applied.Index < sent.Index+10 || kept.Truncated.Index > sent.Index {
			t.Errorf("the snapshot ends at %v, and the log is from %v to %v", sent, kept.Truncated, kept.Applied)
		}
	})
}

func TestAHolderUnderANewIDNeverMakesAFourthVoter(t *testing.T) {
	script(t, func(w *world, leader, emptied, _ *simHolder) {
		emptied.loseDisk()
		w.await(func() bool { return len(leader.replica.log.state.Voters()) > 3 || w.unsettled() == "" })
		if voters := leader.replica.log.state.Voters(); len(voters) != 3 {
			t.Errorf("the voters are %v", voters)
		}
	})
}

func TestALeaderWhoseDiskHangsMakesWay(t *testing.T) {
	script(t, func(w *world, leader, _, _ *simHolder) {
		before := w.confirmed
		leader.syncsTake, w.busy = time.Hour, 1
		if w.runFor(5 * time.Second); w.confirmed == before || w.leader() == leader {
			t.Error("it still leads, or nothing more is confirmed")
		}
	})
}

// The other two votes elect it, though its own never reaches its disk.
func TestASuccessorWhoseDiskHangsMakesWay(t *testing.T) {
	script(t, func(w *world, leader, successor, _ *simHolder) {
		successor.syncsTake = time.Hour
		leader.replica.HandOver(leader.clock(), successor.id)
		w.await(func() bool { return successor.replica.leader != nil })
		if w.runFor(5 * time.Second); w.leader() == nil {
			t.Error("nobody serves")
		}
	})
}

func TestAFollowerWhoseDiskHangsIsNotCaughtUp(t *testing.T) {
	script(t, func(w *world, leader, follower, _ *simHolder) {
		follower.syncsTake, w.busy = time.Hour, 1
		w.runFor(stalledAfter + 2*time.Second)
		for _, f := range leader.replica.Status(leader.clock()).Followers {
			if f.CaughtUp != (f.ID != follower.id) {
				t.Errorf("got %+v", f)
			}
		}
	})
}

func TestAnswersDoNotPileUpBehindADiskThatHangs(t *testing.T) {
	script(t, func(w *world, _, follower, _ *simHolder) {
		const hangsFor = 5 * time.Minute
		before := w.confirmed
		follower.syncsTake, w.busy = hangsFor, 1
		w.leader().replica.retention = defaultRetention // so that no snapshot is sent
		w.await(func() bool { return w.confirmed != before })
		w.busy = 0
		w.runFor(hangsFor - time.Second)
		if waiting := len(slices.Concat(follower.replica.unsynced...)); waiting > maxAnswers+100 {
			t.Errorf("%d answers wait", waiting)
		}
		follower.syncsTake = 0
		w.await(func() bool { return w.unsettled() == "" })
		w.checkCopies()
	})
}

func TestALeaderStaysIfAllDisksAreSlow(t *testing.T) {
	script(t, func(w *world, leader, follower, other *simHolder) {
		term := leader.serving.term
		leader.syncsTake, follower.syncsTake, other.syncsTake, w.busy = 5*time.Second, 4*time.Second, 4*time.Second, 1
		if w.runFor(7 * time.Second); leader.serving == nil || leader.serving.term != term {
			t.Error("the leadership has ended")
		}
	})
}

func TestALeadershipWithoutASuccessorEndsAtOnce(t *testing.T) {
	script(t, func(_ *world, leader, _, _ *simHolder) {
		leader.replica.HandOver(leader.clock(), 0)
		if role := leader.replica.node.BasicStatus().RaftState; role != raft.StateFollower || leader.serving != nil {
			t.Errorf("it is in %v", role)
		}
	})
}

func TestMessagesThatNoMemberSendsAreRefused(t *testing.T) {
	script(t, func(w *world, leader, follower, _ *simHolder) {
		last := leader.replica.log.last()
		entry := func(e *pb.Entry) func(*pb.Message) {
			return func(m *pb.Message) { m.Index, m.LogTerm, m.Entries = new(last.Index), new(last.Term), []*pb.Entry{e} }
		}
		snapshot := func(members string, voters ...uint64) func(*pb.Message) {
			return func(m *pb.Message) {
				m.Snapshot = &pb.Snapshot{Data: []byte(members), Metadata: &pb.SnapshotMetadata{
					Index: new(last.Index + 9), Term: new(last.Term), ConfState: &pb.ConfState{Voters: voters},
				}}
			}
		}
		next, term := new(last.Index+1), new(last.Term)
		for name, test := range map[string]struct {
			kind  pb.MessageType
			spoil func(*pb.Message)
		}{
			"a proposal":              {pb.MsgProp, func(*pb.Message) {}},
			"no term":                 {pb.MsgVote, func(m *pb.Message) { m.Term = nil }},
			"from the disk":           {pb.MsgHeartbeat, func(m *pb.Message) { m.From = new(raft.LocalAppendThread) }},
			"from its receiver":       {pb.MsgHeartbeat, func(m *pb.Message) { m.From = m.To }},
			"an append to nothing":    {pb.MsgApp, func(*pb.Message) {}},
			"a gap":                   {pb.MsgApp, entry(&pb.Entry{Index: new(last.Index + 2), Term: term})},
			"an entry of a next term": {pb.MsgApp, entry(&pb.Entry{Index: next, Term: new(last.Term + 1)})},
			"a malformed change":      {pb.MsgApp, entry(&pb.Entry{Index: next, Term: term, Type: pb.EntryConfChange.Enum(), Data: []byte{0xff}})},
			"no snapshot":             {pb.MsgSnap, func(*pb.Message) {}},
			"no voter":                {pb.MsgSnap, snapshot(`[]`)},
			"one ID twice":            {pb.MsgSnap, snapshot(`[{"id":1},{"id":1}]`, 1, 1)},
			"two lists of members":    {pb.MsgSnap, snapshot(`[{"id":1}]`, 1, 2, 3)},
			"a match beyond the log":  {pb.MsgAppResp, func(m *pb.Message) { m.Index = next }},
			"a short renewal":         {pb.MsgHeartbeatResp, func(m *pb.Message) { m.Context = []byte{1} }},
			"a renewal not yet made":  {pb.MsgHeartbeatResp, func(m *pb.Message) { m.Context = []byte("12345678") }},
		} {
			from, to := leader, follower
			if raft.IsResponseMsg(test.kind) {
				from, to = to, from
			}
			m := message(test.kind, from, to)
			if test.spoil(m); to.replica.Receive(to.clock(), m) == nil {
				t.Errorf("%s: it was taken in", name)
			}
		}
		if w.runFor(time.Second); w.leader() != leader || w.unsettled() != "" {
			t.Error("the shard was disturbed")
		}
	})
}

// If this fails, logs that are stored cannot be applied, and holders of different releases do not understand each other.
func TestGoldenChangeOfMembers(t *testing.T) {
	script(t, func(_ *world, leader, _, _ *simHolder) {
		leader.replica.proposeChange(pb.ConfChangeAddLearnerNode, Member{ID: 300, Name: "name"})
		leader.replica.Flush(leader.clock())
		e := leader.queued[len(leader.queued)-1].Entries[0]
		if e.GetType() != 1 || string(e.GetData()) != "\x10\x03\x18\xac\x02\x22\x04name" {
			t.Errorf("it is written as kind %d, %+q", e.GetType(), e.GetData())
		}
	})
}
