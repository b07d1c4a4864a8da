package shard

import (
	"slices"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"
)

// Elections are timed here and not by the library. Its ticks stop while a
// process is paused and start from zero after a restart, and either would let a
// follower vote while its leader still trusts its lease.
const (
	// TickEvery is the time between a leader's heartbeats.
	TickEvery = 100 * time.Millisecond
	// promiseFor is how long a follower refuses to vote after it has heard from a leader.
	promiseFor = 700 * time.Millisecond
	// leaseFor is shorter than promiseFor, which leaves room for clocks that run at different rates.
	leaseFor = 600 * time.Millisecond
	// Members campaign in their order of preference, campaignStep apart, which spares most split votes.
	campaignStep = 150 * time.Millisecond
	// quorumTicks is how often a leader checks that a majority still answers, and steps down if not.
	quorumTicks = 15
	// StepDownWithin is how long a leader can go on after its majority has last answered.
	StepDownWithin = 2 * quorumTicks * TickEvery
)

// transferContext marks the campaign of a member that its leader has asked to take over.
const transferContext = "CampaignTransfer"

// election is a follower's timers.
type election struct {
	promisedUntil Time
	// A campaign begins promiseFor after from, plus jitter and this member's turn.
	from, jitter Time
}

func (r *Replica) restartElectionTimer(now Time) {
	r.election.from, r.election.jitter = now, Time(r.rand.Int64N(int64(campaignStep)))
}

func (r *Replica) heardLeader(now Time) {
	r.election.promisedUntil = now + promiseFor
	r.restartElectionTimer(now)
}

// mayVote reports whether a request for a vote may reach the library.
func (r *Replica) mayVote(now Time, request *pb.Message) bool {
	// The library knows only the log that is there. A member that has never had one is
	// no voter, unless its disk has gone back in time.
	candidate := Position{request.GetIndex(), request.GetLogTerm()}
	if r.log.vote.Erased.After(candidate) || r.log.confirmed().Index == 0 {
		return false
	}
	if string(request.GetContext()) != transferContext { // or the leader has given up its lease
		if now < r.election.promisedUntil {
			return false
		}
		_ = r.node.ForgetLeader() // or the library, which is not ticked, would refuse for ever
	}
	if request.GetType() == pb.MsgVote && !r.log.last().After(candidate) {
		r.restartElectionTimer(now) // it is likely to win, so leave it time
	}
	return true
}

func (r *Replica) tickFollower(now Time) {
	self, isMember := r.log.state.Member(r.id)
	if !isMember || self.Learner || r.log.lacksErased() {
		return
	}
	turn := slices.IndexFunc(r.target, func(m Member) bool { return m.ID == r.id })
	if turn < 0 {
		turn = len(r.target)
	}
	e := r.election
	if alone := len(r.log.state.Voters()) == 1; now < e.from+promiseFor+Time(turn)*campaignStep+e.jitter && !alone {
		return
	}
	if len(r.unsynced) > 0 { // its last vote is not on the disk yet, and another would only queue behind it
		return
	}
	r.restartElectionTimer(now - promiseFor/2) // a second try need not wait as long
	_ = r.node.Campaign()                      // it has no error of its own
}
