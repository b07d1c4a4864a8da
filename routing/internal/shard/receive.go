package shard

import (
	"encoding/binary"
	"errors"
	"fmt"

	pb "go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"
)

// maxAnswers bounds the messages that wait for the latest write. A leader asks again at every
// heartbeat, so a member whose disk hangs falls silent at this many, until the write is synced.
const maxAnswers = 2 * inFlightMessages

// Receive takes in another member's message. After ErrRolledBack the Replica
// must not be used. Any other error means that the message was dropped.
func (r *Replica) Receive(now Time, m *pb.Message) error {
	if err := r.check(m); err != nil {
		return err
	}
	kind, current := m.GetType(), m.GetTerm() >= r.log.vote.Term
	switch {
	case len(r.unsynced) > 0 && len(r.unsynced[len(r.unsynced)-1]) > maxAnswers:
		return nil
	case (kind == pb.MsgVote || kind == pb.MsgPreVote) && !r.mayVote(now, m):
		return nil
	case kind == pb.MsgHeartbeat && m.GetCommit() > r.log.last().Index:
		return r.lacksConfirmed(m)
	case kind == pb.MsgTimeoutNow && r.log.lacksErased():
		return nil
	case current && (kind == pb.MsgApp || kind == pb.MsgHeartbeat || kind == pb.MsgSnap):
		r.heardLeader(now)
	case r.leader != nil && (kind == pb.MsgAppResp || kind == pb.MsgHeartbeatResp):
		r.leader.heard[m.GetFrom()] = now
		r.probing = r.probing || kind == pb.MsgHeartbeatResp || m.GetReject()
	}
	return r.node.Step(m)
}

// lacksConfirmed takes a heartbeat whose commit index is beyond the log, at which the
// library would panic. A leader sends only one that this member has confirmed.
func (r *Replica) lacksConfirmed(heartbeat *pb.Message) error {
	switch vote := r.log.vote; {
	case heartbeat.GetTerm() < vote.Term:
		return r.node.Step(heartbeat) // the library only answers with its own term, which deposes the sender
	case heartbeat.GetCommit() > vote.Erased.Index:
		return ErrRolledBack
	default:
		// The member has been added again, and a late answer from before its removal has made
		// the leader count on the erased copy. Only a new term makes a leader forget that.
		r.enterTerm(heartbeat.GetTerm() + 1)
		return nil
	}
}

// maxNumber is beyond any real term or index, and far from where counting on would overflow.
const maxNumber = 1 << 62

// check refuses a message that no member can have sent. The library trusts its input, and panics at many of these.
func (r *Replica) check(m *pb.Message) error {
	if from := m.GetFrom(); !isMemberID(from) || from == r.id || m.GetTo() != r.id || m.GetTerm() == 0 {
		return errors.New("a message lacks a sender or a term, or is for another member")
	}
	if max(m.GetTerm(), m.GetSnapshot().GetMetadata().GetIndex()) > maxNumber {
		return errors.New("a message's term or index is out of range")
	}
	switch kind := m.GetType(); kind {
	case pb.MsgApp:
		return checkEntries(m)
	case pb.MsgSnap:
		return checkSnapshot(m)
	case pb.MsgAppResp, pb.MsgHeartbeatResp:
		return r.checkAnswer(m)
	case pb.MsgHeartbeat, pb.MsgVote, pb.MsgVoteResp, pb.MsgPreVote, pb.MsgPreVoteResp, pb.MsgTimeoutNow:
		return nil
	default:
		return fmt.Errorf("members do not send %s to each other", kind)
	}
}

func checkSnapshot(m *pb.Message) error {
	switch state, err := StateOf(m.GetSnapshot()); {
	case err != nil:
		return err
	case state.Applied.Term > m.GetTerm():
		return errors.New("a snapshot is of a later term than its sender")
	case !proto.Equal(pb.EnsureConfState(state.confState()), pb.EnsureConfState(m.GetSnapshot().GetMetadata().GetConfState())):
		return errors.New("a snapshot has two different lists of members")
	}
	return nil
}

func checkEntries(m *pb.Message) error {
	last := Position{m.GetIndex(), m.GetLogTerm()}
	if last.Index == 0 || last.Term == 0 {
		return errors.New("an append follows no entry")
	}
	for _, e := range m.GetEntries() {
		if e.GetIndex() != last.Index+1 || e.GetTerm() < last.Term || e.GetTerm() > m.GetTerm() {
			return fmt.Errorf("entry %d of term %d is out of order", e.GetIndex(), e.GetTerm())
		}
		if e.GetType() != pb.EntryNormal {
			if _, err := parseChange(e); err != nil {
				return err
			}
		}
		last = Position{e.GetIndex(), e.GetTerm()}
	}
	return nil
}

// checkAnswer refuses an answer to something that this leader has not sent.
func (r *Replica) checkAnswer(m *pb.Message) error {
	l, renewal := r.leader, m.GetContext() // the library's count of the term's renewals, or empty
	if l == nil || m.GetTerm() != l.term {
		return nil // the library looks only at its term
	}
	if m.GetIndex() > r.log.last().Index || len(renewal) > 0 && (len(renewal) != 8 || binary.LittleEndian.Uint64(renewal) > l.renewals) {
		return errors.New("a member answers what it was not sent")
	}
	return nil
}
