package shard

import (
	"fmt"
	"slices"
	"time"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"
	"google.golang.org/protobuf/proto"
)

const (
	// activeFor is how long a follower counts as active after its last answer.
	activeFor = time.Second
	// caughtUpWithin is the number of committed entries that a follower may lack
	// and still count as caught up. Under load, some are always on their way.
	caughtUpWithin = 256
)

// Follower is another member, as its leader sees it.
type Follower struct {
	Member
	// Lag is the number of applied entries that it is not known to have.
	Lag uint64
	// Active is true if it has answered lately. CaughtUp implies it.
	Active, CaughtUp bool

	match uint64
	// filling is set while it is being sent a snapshot, and stalled once it has lacked entries and taken in none for stalledAfter.
	filling, stalled bool
}

func (r *Replica) followers(now Time) (followers []Follower) {
	applied := r.log.state.Applied.Index
	r.node.WithProgress(func(id uint64, _ raft.ProgressType, progress tracker.Progress) {
		member, _ := r.log.state.Member(id)
		heard, everHeard := r.leader.heard[id]
		f := Follower{Member: member, Lag: applied - min(progress.Match, applied), Active: everHeard && now-heard < activeFor}
		f.match, f.filling = progress.Match, progress.State == tracker.StateSnapshot
		advanced, known := r.leader.advanced[id]
		f.stalled = known && now-advanced.at >= stalledAfter
		f.CaughtUp = f.Active && !f.stalled && progress.State == tracker.StateReplicate && f.Lag <= caughtUpWithin && f.match >= r.log.state.Truncated.Index
		if id != r.id {
			followers = append(followers, f)
		}
	})
	return followers
}

// SetTarget says who the members should be, in the order in which they should
// lead. A leader moves towards that, one member at a time. It removes a voter only
// once every member of the target is one, or to make way for a namesake that is filled.
func (r *Replica) SetTarget(members []Member) { r.target = members }

// reconcile takes the next step towards the target, if one is possible.
func (r *Replica) reconcile(now Time) {
	if len(r.target) == 0 || r.leader.change != 0 {
		return
	}
	followers := r.followers(now)
	var surplus []Follower
	for _, f := range followers {
		switch _, wanted := findMember(r.target, f.ID); {
		case !wanted && f.Learner:
			r.proposeChange(pb.ConfChangeRemoveNode, f.Member)
			return
		case !wanted:
			surplus = append(surplus, f)
		case f.Learner && f.CaughtUp && f.match >= r.leader.changed: // an older match may be that of a copy that it has erased
			r.promote(followers, f)
			return
		}
	}
	filled := true
	for _, m := range r.target {
		member, present := r.log.state.Member(m.ID)
		if !present {
			r.proposeChange(pb.ConfChangeAddLearnerNode, m)
			return
		}
		filled = filled && !member.Learner
	}
	if filled {
		r.shrink(now, followers, surplus)
	}
}

// promote gives a learner its vote. If the learner is a holder that has come back under a
// new ID, the old ID goes first. It will never answer, and as a fourth voter would make a majority need all of the others.
func (r *Replica) promote(followers []Follower, learner Follower) {
	for _, f := range followers {
		if _, wanted := findMember(r.target, f.ID); !wanted && f.Name == learner.Name && keepsMajority(followers, f.ID) {
			r.proposeChange(pb.ConfChangeRemoveNode, f.Member)
			return
		}
	}
	r.proposeChange(pb.ConfChangeAddNode, learner.Member)
}

// shrink removes a voter that is not in the target. The leader itself goes last, by its successor's hand.
func (r *Replica) shrink(now Time, followers, surplus []Follower) {
	for _, active := range [...]bool{false, true} {
		for _, f := range surplus {
			if f.Active == active && keepsMajority(followers, f.ID) {
				r.proposeChange(pb.ConfChangeRemoveNode, f.Member)
				return
			}
		}
	}
	if _, wanted := findMember(r.target, r.id); !wanted && len(surplus) == 0 {
		if successor := r.Successor(now, anyone); successor != 0 {
			r.HandOver(now, successor)
		}
	}
}

// keepsMajority reports whether most voters are caught up without one of them.
func keepsMajority(followers []Follower, without uint64) bool {
	voters, able := 1, 1 // the leader
	for _, f := range followers {
		if f.Learner || f.ID == without {
			continue
		}
		if voters++; f.CaughtUp {
			able++
		}
	}
	return able > voters/2
}

func (r *Replica) proposeChange(kind pb.ConfChangeType, m Member) {
	if r.node.ProposeConfChange(&pb.ConfChange{Type: kind.Enum(), NodeId: new(m.ID), Context: []byte(m.Name)}) == nil {
		r.leader.last++
		r.leader.change = r.leader.last
	}
}

// parseChange reads an entry that proposeChange made.
func parseChange(e *pb.Entry) (*pb.ConfChange, error) {
	change := new(pb.ConfChange)
	kinds := []pb.ConfChangeType{pb.ConfChangeAddLearnerNode, pb.ConfChangeAddNode, pb.ConfChangeRemoveNode}
	if e.GetType() != pb.EntryConfChange || proto.Unmarshal(e.GetData(), change) != nil ||
		!isMemberID(change.GetNodeId()) || !slices.Contains(kinds, change.GetType()) {
		return nil, fmt.Errorf("entry %d is neither records nor a change of members", e.GetIndex())
	}
	return change, nil
}

// applyChange skips a change that would leave no voter. No leader proposes one, and the library would panic at it after every start.
func (r *Replica) applyChange(e *pb.Entry) {
	change, _ := parseChange(e) // this member has made it, or Receive has checked it
	id := change.GetNodeId()
	// A copy, because the old list has been handed to the Host.
	members := slices.DeleteFunc(slices.Clone(r.log.state.Members), func(m Member) bool { return m.ID == id })
	if kind := change.GetType(); kind != pb.ConfChangeRemoveNode {
		members = append(members, Member{ID: id, Name: string(change.GetContext()), Learner: kind == pb.ConfChangeAddLearnerNode})
	}
	if CheckMembers(members) == nil {
		r.log.state.Members, r.probing = members, true // a new learner needs a probe
		r.node.ApplyConfChange(change)
	}
}
