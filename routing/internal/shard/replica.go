package shard

import (
	"math/rand/v2"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
)

// Bounds on what is on its way from a leader to one follower.
const (
	messageBytes     = 1 << 20
	inFlightBytes    = 8 << 20
	inFlightMessages = 1024
)

// Config is what a Replica needs.
type Config struct {
	// ID is this holder's member ID.
	ID    uint64
	Host  Host
	Saved Saved
	// Founded says that the shard has just been made, so that it cannot have had a leader.
	Founded bool
	Rand    *rand.Rand
	Logger  raft.Logger
}

// Replica is one member of one shard. It is not safe for concurrent use. Its
// methods only take things in: call Flush after any number of them.
type Replica struct {
	id        uint64
	host      Host
	node      *raft.RawNode
	log       *raftLog
	retention retention
	rand      *rand.Rand

	election election
	leader   *leadership // nil unless the library says that this member leads
	target   []Member

	// unsynced has, for each Write that is not synced, the messages that wait for it.
	unsynced [][]*pb.Message
	// probing is set when a follower may need an append that has no entries.
	probing   bool
	appliedAt Time
}

// New starts a member from what its disk holds. A member without a copy waits
// for a leader to fill it.
func New(now Time, config Config) (*Replica, error) {
	r := &Replica{
		id: config.ID, host: config.Host, log: newLog(config.Host, config.Saved),
		retention: defaultRetention, rand: config.Rand, appliedAt: now,
	}
	var err error
	r.node, err = raft.NewRawNode(&raft.Config{
		ID: config.ID, Storage: r.log, Applied: r.log.state.Applied.Index, Logger: config.Logger,
		// Only leaders are ticked, for CheckQuorum. Their heartbeats are the renewals of their leases.
		ElectionTick: quorumTicks, HeartbeatTick: quorumTicks - 1,
		CheckQuorum: true, PreVote: true, StepDownOnRemoval: true, DisableProposalForwarding: true,
		// The leader's sync overlaps its followers'.
		AsyncStorageWrites: true,
		MaxSizePerMsg:      messageBytes, MaxInflightBytes: inFlightBytes, MaxInflightMsgs: inFlightMessages,
	})
	if config.Founded {
		r.restartElectionTimer(now - promiseFor)
	} else {
		r.heardLeader(now) // it may have, just before it stopped
	}
	return r, err
}

// Tick must be called every TickEvery. One that comes late need not be made up for.
func (r *Replica) Tick(now Time) {
	if r.leader != nil {
		r.tickLeader(now)
	} else {
		r.tickFollower(now)
	}
	r.trimLog(now)
}

// Synced says that the oldest Write is durable.
func (r *Replica) Synced() {
	waiting := r.unsynced[0]
	r.unsynced[0] = nil
	r.unsynced = r.unsynced[1:]
	r.respond(waiting)
}

// SnapshotSent ends a Host.SendSnapshot.
func (r *Replica) SnapshotSent(now Time, to uint64, arrived bool) {
	if !arrived {
		r.node.ReportSnapshot(to, raft.SnapshotFailure)
		return
	}
	if r.leader != nil { // its own answer may come after the next trimming of the log
		r.leader.heard[to] = now
	}
	r.node.ReportSnapshot(to, raft.SnapshotFinish)
}

// Flush turns all that has been taken in into calls of the Host.
func (r *Replica) Flush(now Time) {
	for r.node.HasReady() {
		ready := r.node.Ready()
		if r.log.unreadable {
			r.Close()
			return
		}
		r.followRole(now) // first: a leader must stop answering before its vote goes out
		for _, m := range ready.Messages {
			switch m.GetTo() {
			case raft.LocalAppendThread:
				r.write(m)
			case raft.LocalApplyThread:
				r.apply(now, m.GetEntries())
				r.respond(m.GetResponses())
			default:
				r.send(m)
			}
		}
		for _, read := range ready.ReadStates {
			r.leaseRenewed(read.RequestCtx)
		}
	}
	r.probing = false
}

func (r *Replica) send(m *pb.Message) {
	switch kind := m.GetType(); {
	case kind == pb.MsgSnap:
		m.Snapshot = r.log.snapshot() // entries may have been applied since the library asked
		r.host.SendSnapshot(m)
	case kind == pb.MsgApp && len(m.GetEntries()) == 0 && !r.probing:
		// It only tells of a commit, which the next append or heartbeat does too.
		// To send it would double the wake-ups on every holder.
	default:
		r.host.Send(m)
	}
}

// respond delivers the messages that had to wait for the disk.
func (r *Replica) respond(messages []*pb.Message) {
	for _, m := range messages {
		if m.GetTo() == r.id {
			_ = r.node.Step(m) // fails only for a member that has been removed
		} else {
			r.host.Send(m)
		}
	}
}

// write carries out a MsgStorageAppend.
func (r *Replica) write(m *pb.Message) {
	l, voted := r.log, false
	if m.Term != nil {
		voted = m.GetTerm() != l.vote.Term || m.GetVote() != l.vote.For
		l.vote.Term, l.vote.For, l.vote.Commit = m.GetTerm(), m.GetVote(), m.GetCommit()
	}
	if snapshot := m.GetSnapshot(); snapshot != nil {
		state, _ := StateOf(snapshot) // Receive has checked it
		r.host.InstallSnapshot(state)
		l.reset(state)
	}
	// The commit index goes with all entries, though never alone. A member that
	// has one change of members must know after a crash that the one before it is committed.
	if voted || len(m.GetEntries()) > 0 {
		stale := l.append(m.GetEntries())
		r.unsynced = append(r.unsynced, nil)
		r.host.Write(Write{Vote: l.vote, Entries: m.GetEntries(), Stale: stale})
	}
	if n := len(r.unsynced); n > 0 {
		r.unsynced[n-1] = append(r.unsynced[n-1], m.GetResponses()...)
	} else {
		r.respond(m.GetResponses())
	}
}

// apply stores committed entries, and then answers their proposals.
func (r *Replica) apply(now Time, entries []*pb.Entry) {
	state := &r.log.state
	var proposals [][]byte
	for _, e := range entries {
		if e.GetType() == pb.EntryConfChange {
			r.applyChange(e)
		} else if len(e.GetData()) > 0 {
			proposals = append(proposals, e.GetData())
		}
		state.Applied = Position{e.GetIndex(), e.GetTerm()}
	}
	r.appliedAt = now
	r.host.Apply(proposals, *state)
	if r.leader == nil {
		r.log.evict(state.Applied.Index, 0)
		return
	}
	r.log.evict(0, r.retention.cached)
	r.leaderApplied(now)
}

// Status is a member's view of its shard.
type Status struct {
	State
	Term uint64
	// Last is the end of this member's log.
	Last Position
	// Leading is true from Host.Lead to Host.StopLeading.
	Leading bool
	// Followers is set at a leader, and has every other member.
	Followers []Follower
}

// Status returns this member's view.
func (r *Replica) Status(now Time) Status {
	s := Status{State: r.log.state, Term: r.log.vote.Term, Last: r.log.last()}
	if r.leader != nil {
		s.Leading, s.Followers = r.leader.serving, r.followers(now)
	}
	return s
}

// Obsolete reports whether this member's copy may be erased, given what a leader
// has applied: the member has been removed, and has confirmed nothing since.
// If so, it returns the Vote that must outlive the copy.
func (r *Replica) Obsolete(leader Status) (Vote, bool) {
	_, member := leader.Member(r.id)
	vote, last := r.log.vote, r.log.last()
	vote.Commit, vote.Erased = 0, r.log.confirmed()
	return vote, leader.Leading && !member && r.leader == nil && last.Index > 0 && !last.After(leader.Applied)
}
