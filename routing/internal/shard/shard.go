// Package shard is one holder's copy of one shard: a Raft group, run by
// go.etcd.io/raft, whose log carries store records. It adds what the library
// leaves to its user: the log's storage and truncation, elections and leases on
// the monotonic clock, and changes of members.
//
// Like package mailbox it has no goroutine, clock or I/O. Time is an argument
// and every effect is a call of the Host, so a seeded simulation can run it. It
// imports nothing else of Lyra's.
package shard

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
)

// Time is a reading of the host's monotonic clock. Hosts need not agree on its
// zero, but their clocks must run at nearly the same rate.
type Time = time.Duration

// Member is one holder's part in a shard. A holder that may have forgotten
// anything comes back under another ID, so an ID stands for one unbroken memory.
type Member struct {
	ID   uint64 `json:"id"`
	Name string `json:"name"`
	// Learner is set while the member is being filled. It neither votes nor counts towards a majority.
	Learner bool `json:"learner,omitempty"`
}

// Position names an entry of the log.
type Position struct {
	Index uint64 `json:"index"`
	Term  uint64 `json:"term"`
}

// After reports whether a log that ends at p is more recent than one that ends at other.
func (p Position) After(other Position) bool {
	return p.Term > other.Term || p.Term == other.Term && p.Index > other.Index
}

// State describes the records of a copy. It is stored together with them.
type State struct {
	// Applied is the last entry whose records are in the copy. It is zero if there is no copy.
	Applied Position
	// Truncated is the last entry that has been deleted from the log.
	Truncated Position
	// Members is the membership as of Applied.
	Members []Member
}

// Founding returns the state in which each first member of a shard starts. The
// log begins after an entry that never existed, so that any later member must
// be filled by a snapshot.
func Founding(members []Member) State {
	first := Position{Index: 1, Term: 1}
	return State{Applied: first, Truncated: first, Members: members}
}

// Member returns the member that has an ID.
func (s State) Member(id uint64) (Member, bool) { return findMember(s.Members, id) }

// Voters returns the members that are not learners.
func (s State) Voters() []Member {
	return slices.DeleteFunc(slices.Clone(s.Members), func(m Member) bool { return m.Learner })
}

func findMember(members []Member, id uint64) (Member, bool) {
	i := slices.IndexFunc(members, func(m Member) bool { return m.ID == id })
	if i < 0 {
		return Member{}, false
	}
	return members[i], true
}

// CheckMembers reports why a list cannot be the members of a shard.
func CheckMembers(members []Member) error {
	ids := map[uint64]bool{}
	for _, m := range members {
		if !isMemberID(m.ID) || ids[m.ID] {
			return fmt.Errorf("%d cannot be a member's ID, or is that of two", m.ID)
		}
		ids[m.ID] = true
	}
	if !slices.ContainsFunc(members, func(m Member) bool { return !m.Learner }) {
		return errors.New("no member has a vote")
	}
	return nil
}

// isMemberID excludes the IDs to which the library gives a meaning.
func isMemberID(id uint64) bool { return id != raft.None && !raft.IsLocalMsgTarget(id) }

func (s State) confState() *pb.ConfState {
	conf := new(pb.ConfState)
	for _, m := range s.Members {
		if m.Learner {
			conf.Learners = append(conf.Learners, m.ID)
		} else {
			conf.Voters = append(conf.Voters, m.ID)
		}
	}
	return conf
}

// Vote is Raft's hard state: what a member must remember of elections.
type Vote struct {
	Term, For, Commit uint64
	// Erased is the end of the log at the time that the copy was last erased, after
	// its member had been removed. Others may not have heard of the removal, so the
	// member goes on voting as if it had that log, and does not campaign with less.
	Erased Position
}

// Saved is what a Replica starts from.
type Saved struct {
	State State
	Vote  Vote
	// Log describes the entries after State.Truncated, in order.
	Log []EntryInfo
}

// EntryInfo is what memory keeps of every entry in the log.
type EntryInfo struct {
	Term uint64
	Size int
}

// Last returns the end of the log.
func (s Saved) Last() Position {
	if len(s.Log) == 0 {
		return s.State.Truncated
	}
	return Position{s.State.Truncated.Index + uint64(len(s.Log)), s.Log[len(s.Log)-1].Term}
}

// Write is an addition to the log, which must reach the disk whole or not at all.
type Write struct {
	Vote Vote
	// Entries replace any that have their indexes.
	Entries []*pb.Entry
	// Stale is the number of old entries after the last of Entries. They must be deleted.
	Stale int
}

// Host is the world around a Replica. Its methods must not call the Replica.
type Host interface {
	// Send passes a message to another member. It may be lost, late or doubled.
	Send(m *pb.Message)
	// Write starts a write. The host calls Replica.Synced for each, in order, once it is durable.
	Write(w Write)
	// ReadLog returns the synced entries from index low up to, but without, high.
	// After an error the Replica does nothing more.
	ReadLog(low, high uint64) ([]*pb.Entry, error)
	// Apply stores the records of committed proposals together with the state that
	// they lead to, and deletes the log through state.Truncated. It needs no sync,
	// but a crash must not keep a later Apply or Write and lose this one.
	Apply(proposals [][]byte, state State)

	// CanSendSnapshot reports whether the host has room for one more snapshot.
	CanSendSnapshot() bool
	// SendSnapshot sends the records as they are now. Their receiver passes m to
	// its Replica, and this host calls Replica.SnapshotSent.
	SendSnapshot(m *pb.Message)
	// InstallSnapshot replaces the records with those that came with the message
	// being received, and deletes the log. That and every earlier Write are durable when it returns.
	InstallSnapshot(state State)

	// Lead says that this member leads, and has applied all that earlier leaders
	// committed. The leadership lasts until its Lease is revoked by StopLeading.
	Lead(term uint64, lease *Lease)
	StopLeading()
}

// errNotLeader is the outcome of a proposal or a confirmation that outlived the
// leadership. It never comes before Host.StopLeading. A proposal may still be committed by the next leader.
var errNotLeader = errors.New("this agent no longer leads the shard")

// ErrRolledBack says that the leader knows of entries that this member had
// confirmed and no longer has. Its disk went back in time, and its ID must not be used again.
var ErrRolledBack = errors.New("the log has lost entries that it had confirmed")
