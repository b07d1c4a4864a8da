package shard

import (
	"encoding/binary"
	"sync/atomic"
	"time"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
)

const (
	// handOverFor is how long a leader waits for its successor, before it steps down without one.
	handOverFor = time.Second
	// heldUpFor is how long a leader's own disk may keep it from applying what the others have committed.
	heldUpFor = 3 * time.Second
)

// Lease says until when no other member can have become leader. While it is
// valid, a leader may answer from its memory. It is safe for concurrent use.
type Lease struct{ until atomic.Int64 }

// Valid reports whether the lease holds. Read the clock after the answer is known.
func (l *Lease) Valid(now Time) bool { return int64(now) < l.until.Load() }

// leadership is one term as leader.
type leadership struct {
	term  uint64
	lease Lease
	// serving is true from Host.Lead to Host.StopLeading, which each come at most once.
	serving, ended bool
	// stepDownAt is set once the leadership is being handed over.
	stepDownAt Time
	// keptUpAt is the last tick at which every committed entry was applied, or else when the leadership began.
	keptUpAt Time
	// last is the index of the latest entry proposed, and change that of a change of members until it is applied.
	last, change uint64
	// changed is the index of the last change of members that this leadership has applied.
	changed    uint64
	proposals  []waiter // by the index that must be applied
	renewals   uint64
	confirming []waiter // by the renewal that must be answered
	heard      map[uint64]Time
	advanced   map[uint64]advance
}

type waiter struct {
	at   uint64
	done func(error)
}

// release answers the waiters up to and including a number, and returns the rest.
func release(waiters []waiter, through uint64, err error) []waiter {
	for len(waiters) > 0 && waiters[0].at <= through {
		waiters[0].done(err)
		waiters[0] = waiter{}
		waiters = waiters[1:]
	}
	return waiters
}

// followRole starts and ends leaderships as the library's role changes.
func (r *Replica) followRole(now Time) {
	status := r.node.BasicStatus()
	leads := status.RaftState == raft.StateLeader
	if l := r.leader; l != nil && (!leads || status.GetTerm() != l.term) {
		r.stopServing()
		r.leader = nil
		r.restartElectionTimer(now)
	}
	if leads && r.leader == nil {
		r.leader = &leadership{term: status.GetTerm(), keptUpAt: now, heard: map[uint64]Time{}, advanced: map[uint64]advance{}}
	}
}

func (r *Replica) stopServing() {
	l := r.leader
	l.lease.until.Store(0)
	if l.ended = true; l.serving {
		l.serving = false
		r.host.StopLeading()
	}
	const all = ^uint64(0)
	l.proposals, l.confirming = release(l.proposals, all, errNotLeader), release(l.confirming, all, errNotLeader)
}

// leaderApplied answers proposals, or begins to serve once the term's own first entry is applied.
func (r *Replica) leaderApplied(now Time) {
	l, applied := r.leader, r.log.state.Applied
	if l.ended || applied.Term != l.term {
		return
	}
	if !l.serving {
		l.serving, l.last = true, applied.Index
		r.renewLease(now)
		r.host.Lead(l.term, &l.lease)
	}
	// A change of members counts from when it is applied, so the followers must hear of its commit at once.
	if l.change != 0 && l.change <= applied.Index {
		l.changed, l.change = l.change, 0
		r.renewLease(now)
	}
	l.proposals = release(l.proposals, applied.Index, nil)
}

// leading returns the leadership of a term, unless it is over. If the library has
// stepped down since the last Flush, it ends the leadership first.
func (r *Replica) leading(term uint64) *leadership {
	l := r.leader
	if l == nil || !l.serving || l.term != term {
		return nil
	}
	if status := r.node.BasicStatus(); status.RaftState != raft.StateLeader || status.GetTerm() != term {
		r.stopServing()
		return nil
	}
	return l
}

// Propose adds data to the log, for the leadership of a term. done is called once
// a majority has synced it and this member has applied it, or with an error.
// Without data, it only waits for the proposals before it. done must not call the Replica.
func (r *Replica) Propose(term uint64, data []byte, done func(error)) {
	l := r.leading(term)
	if l == nil {
		done(errNotLeader)
		return
	}
	if len(data) > 0 {
		if r.node.Propose(data) != nil {
			r.stepDown() // a later proposal must not be committed without this one
			done(errNotLeader)
			return
		}
		l.last++
	}
	l.proposals = release(append(l.proposals, waiter{l.last, done}), r.log.state.Applied.Index, nil)
}

// Confirm calls done once a majority has shown that this member still led at the
// time of the call, or with an error. It is for when the Lease is not valid.
func (r *Replica) Confirm(now Time, term uint64, done func(error)) {
	l := r.leading(term)
	if l == nil {
		done(errNotLeader)
		return
	}
	if len(l.confirming) == 0 { // otherwise the next tick will do, which bounds the heartbeats
		defer r.renewLease(now)
	}
	l.confirming = append(l.confirming, waiter{l.renewals + 1, done})
}

// renewLease sends a heartbeat, whose answers come back to leaseRenewed.
func (r *Replica) renewLease(now Time) {
	l := r.leader
	l.renewals++
	var request []byte
	for _, field := range [...]uint64{l.term, l.renewals, uint64(now)} {
		request = binary.BigEndian.AppendUint64(request, field)
	}
	r.node.ReadIndex(request)
}

// leaseRenewed counts the lease from when the heartbeat was sent, which is before any follower's promise began.
func (r *Replica) leaseRenewed(request []byte) {
	term, renewal, sent := binary.BigEndian.Uint64(request), binary.BigEndian.Uint64(request[8:]), Time(binary.BigEndian.Uint64(request[16:]))
	if l := r.leader; l != nil && l.serving && l.term == term {
		l.lease.until.Store(int64(sent + leaseFor))
		l.confirming = release(l.confirming, renewal, nil)
	}
}

func (r *Replica) tickLeader(now Time) {
	l := r.leader
	status := r.node.BasicStatus()
	if status.RaftState != raft.StateLeader {
		return // Flush will end the leadership
	}
	if status.GetCommit() <= r.log.state.Applied.Index {
		l.keptUpAt = now
	}
	// Heartbeats do not wait for the disk, so nothing else would end the leadership of a member whose disk hangs.
	heldUp := len(r.unsynced) > 0 && now-max(l.keptUpAt, r.appliedAt) > heldUpFor
	switch {
	case l.ended && now >= l.stepDownAt, heldUp && !l.ended && !l.serving:
		r.stepDown()
		return
	case heldUp && l.serving:
		r.HandOver(now, r.Successor(now, anyone))
		return
	}
	r.noteAdvances(now)
	// The library sends no heartbeat for a renewal before the term's first commit, or if this is the only voter.
	if !l.serving || len(r.log.state.Voters()) == 1 {
		_ = r.node.Step(&pb.Message{Type: pb.MsgBeat.Enum(), From: new(raft.LocalAppendThread)})
	}
	if l.serving {
		r.renewLease(now)
		r.reconcile(now)
	}
	if r.node.BasicStatus().RaftState == raft.StateLeader {
		r.node.Tick()
	}
}

// stepDown ends the leadership, by the only means that the library has: news of a later term.
func (r *Replica) stepDown() {
	r.stopServing()
	r.enterTerm(r.leader.term + 1)
}

// enterTerm makes this member a follower in a term that has no leader yet.
func (r *Replica) enterTerm(term uint64) {
	_ = r.node.Step(&pb.Message{Type: pb.MsgAppResp.Enum(), From: new(raft.LocalAppendThread), Term: new(term)})
}

// Successor returns the voter to which the leadership would best pass: one that
// is active and suitable, by preference. It is 0 if there is none.
func (r *Replica) Successor(now Time, suitable func(id uint64) bool) uint64 {
	if r.leader == nil || !r.leader.serving {
		return 0
	}
	followers := r.followers(now)
	for _, m := range append(r.target[:len(r.target):len(r.target)], r.log.state.Voters()...) {
		for _, f := range followers {
			if f.ID == m.ID && !f.Learner && f.CaughtUp && suitable(f.ID) {
				return f.ID
			}
		}
	}
	return 0
}

// anyone finds every Successor suitable.
func anyone(uint64) bool { return true }

// HandOver passes the leadership to a Successor. The successor's election does
// not wait for the followers' promises, so the leadership ends here at once,
// whether or not that succeeds. With a successor of 0 it ends for anyone to take.
func (r *Replica) HandOver(now Time, successor uint64) {
	switch l := r.leader; {
	case l == nil || r.leading(l.term) == nil:
	case successor == raft.None:
		r.stepDown()
	default:
		r.stopServing()
		l.stepDownAt = now + handOverFor
		r.node.TransferLeader(successor)
	}
}

// Close ends a leadership without a word to anyone. The Replica must not be used again.
func (r *Replica) Close() {
	if r.leader != nil {
		r.stopServing()
	}
}
