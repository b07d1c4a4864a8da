package shard

import (
	"bytes"
	"math"
	"math/rand/v2"
	"testing"

	pb "go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"
)

// bareHost is a Host without a network, whose disk is only the state and the entries.
type bareHost struct {
	state    State
	log      map[uint64]*pb.Entry
	unsynced int
}

func (h *bareHost) Write(w Write) {
	h.unsynced++
	for _, e := range w.Entries {
		h.log[e.GetIndex()] = e
	}
}

func (h *bareHost) ReadLog(low, high uint64) (entries []*pb.Entry, _ error) {
	for index := low; index < high; index++ {
		entries = append(entries, h.log[index])
	}
	return entries, nil
}

func (*bareHost) SendSnapshot(*pb.Message)        {}
func (h *bareHost) Apply(_ [][]byte, state State) { h.state = state }
func (h *bareHost) InstallSnapshot(state State)   { h.state = state }
func (*bareHost) Send(*pb.Message)                {}
func (*bareHost) CanSendSnapshot() bool           { return false }
func (*bareHost) Lead(uint64, *Lease)             {}
func (*bareHost) StopLeading()                    {}

// separator stands between the messages of one input.
var separator = []byte("\xff\x00\xff")

func join(messages ...*pb.Message) []byte {
	var encoded [][]byte
	for _, m := range messages {
		m.From, m.To = new(uint64(2)), new(uint64(1))
		one, _ := proto.Marshal(m)
		encoded = append(encoded, one)
	}
	return bytes.Join(encoded, separator)
}

// changes returns an append that commits a change for each of the IDs.
func changes(kind pb.ConfChangeType, ids ...uint64) *pb.Message {
	m := &pb.Message{Type: pb.MsgApp.Enum(), Term: new(uint64(2)), Index: new(uint64(1)), LogTerm: new(uint64(1)), Commit: new(uint64(9))}
	for i, id := range ids {
		data, _ := proto.Marshal(&pb.ConfChange{Type: kind.Enum(), NodeId: new(id)})
		m.Entries = append(m.Entries, &pb.Entry{Index: new(uint64(i + 2)), Term: m.Term, Type: pb.EntryConfChange.Enum(), Data: data})
	}
	return m
}

// FuzzReceive requires that no messages panic a member, or leave it with a state from which it could not start again.
func FuzzReceive(f *testing.F) {
	founding := Founding([]Member{{ID: 1}, {ID: 2}})
	snapshotAt := func(index, term uint64) *pb.Message {
		l := raftLog{state: State{Applied: Position{index, term}, Members: founding.Members}}
		return &pb.Message{Type: pb.MsgSnap.Enum(), Term: new(uint64(2)), Snapshot: l.snapshot()}
	}
	answer := func(kind pb.MessageType, term uint64) *pb.Message {
		return &pb.Message{Type: kind.Enum(), Term: new(term), Index: new(uint64(2))}
	}
	f.Add(join(answer(pb.MsgHeartbeat, 1), answer(pb.MsgPreVoteResp, 2), answer(pb.MsgVoteResp, 2), answer(pb.MsgAppResp, 2), answer(pb.MsgHeartbeatResp, 2)))
	f.Add(join(changes(pb.ConfChangeAddNode, 3), snapshotAt(9, 2)))
	f.Add(join(changes(pb.ConfChangeRemoveNode, 1, 2)))
	f.Add(join(changes(pb.ConfChangeAddLearnerNode, 2, 1)))
	f.Add(join(snapshotAt(math.MaxUint64, 2), changes(pb.ConfChangeAddNode, 3)))
	f.Add(join(snapshotAt(9, 3), answer(pb.MsgPreVoteResp, 3), answer(pb.MsgVoteResp, 3)))
	f.Add(join(answer(pb.MsgHeartbeat, math.MaxUint64)))
	f.Fuzz(func(t *testing.T, input []byte) {
		host, now := &bareHost{state: founding, log: map[uint64]*pb.Entry{}}, Time(0)
		r, err := New(now, Config{ID: 1, Host: host, Saved: Saved{State: founding}, Rand: rand.New(rand.NewPCG(1, 1)), Logger: quiet})
		if err != nil {
			t.Fatal(err)
		}
		for encoded := range bytes.SplitSeq(input, separator) {
			m := new(pb.Message)
			if proto.Unmarshal(encoded, m) != nil || r.Receive(now, m) != nil {
				return
			}
			if m.GetType() != pb.MsgPreVoteResp { // so that a campaign can be won
				now += 2 * promiseFor
			}
			for range 2 {
				for r.Flush(now); host.unsynced > 0; r.Flush(now) {
					host.unsynced--
					r.Synced()
				}
				r.Tick(now)
			}
			r.Flush(now)
		}
		if err := CheckMembers(host.state.Members); err != nil || r.log.last().Term > r.log.vote.Term {
			t.Errorf("it is left with %+v and %+v: %v", host.state, r.log.vote, err)
		}
	})
}
