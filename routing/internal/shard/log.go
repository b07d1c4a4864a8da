package shard

import (
	"encoding/json"
	"errors"
	"slices"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
)

// entryOverhead is about what an entry takes beyond its data, on disk or in memory.
const entryOverhead = 128

// SizeOf is the size by which an entry with this much data counts against the bounds of the log.
func SizeOf(dataBytes int) int { return dataBytes + entryOverhead }

// raftLog is the library's view of the disk: a raft.Storage. It knows the term
// and size of every entry, and has the data of the latest ones.
type raftLog struct {
	host  Host
	state State
	vote  Vote

	entries []EntryInfo // after state.Truncated
	bytes   int
	// cached is the end of the log. An entry leaves it only once it is applied, and so synced.
	cached      []*pb.Entry
	cachedBytes int
	// unreadable is set once the host has failed to read the log.
	unreadable bool
}

func newLog(host Host, saved Saved) *raftLog {
	l := &raftLog{host: host, state: saved.State, vote: saved.Vote, entries: saved.Log}
	for _, e := range saved.Log {
		l.bytes += e.Size
	}
	// A commit index alone is never written, and a snapshot is installed before its vote is written.
	l.vote.Commit = min(max(l.vote.Commit, l.state.Applied.Index), l.last().Index)
	if l.vote.Term < l.state.Applied.Term {
		l.vote.Term, l.vote.For = l.state.Applied.Term, raft.None
	}
	return l
}

func (l *raftLog) last() Position { return Saved{State: l.state, Log: l.entries}.Last() }

// confirmed returns the end of the most recent log that the member has had.
func (l *raftLog) confirmed() Position {
	if l.lacksErased() {
		return l.vote.Erased
	}
	return l.last()
}

// lacksErased reports whether the log is less recent than one that the member has erased.
func (l *raftLog) lacksErased() bool { return l.vote.Erased.After(l.last()) }

func (l *raftLog) firstCached() uint64 { return l.last().Index + 1 - uint64(len(l.cached)) }

// offset returns the place of an index in l.entries.
func (l *raftLog) offset(index uint64) int { return int(index - l.state.Truncated.Index - 1) }

// append adds entries in place of any from their first index on. It returns how
// many old ones lay beyond the last of them.
func (l *raftLog) append(entries []*pb.Entry) (stale int) {
	if len(entries) == 0 {
		return 0
	}
	replaced := len(l.entries) - l.offset(entries[0].GetIndex())
	for range replaced {
		size := l.entries[len(l.entries)-1].Size
		l.entries, l.bytes = l.entries[:len(l.entries)-1], l.bytes-size
		if len(l.cached) > 0 {
			l.cached, l.cachedBytes = l.cached[:len(l.cached)-1], l.cachedBytes-size
		}
	}
	for _, e := range entries {
		size := SizeOf(len(e.GetData()))
		l.entries, l.bytes = append(l.entries, EntryInfo{e.GetTerm(), size}), l.bytes+size
		l.cached, l.cachedBytes = append(l.cached, e), l.cachedBytes+size
	}
	return max(replaced-len(entries), 0)
}

// evict drops the data of applied entries from memory: those through an index,
// and any that take the cache over a size.
func (l *raftLog) evict(through uint64, maxBytes int) {
	for len(l.cached) > 0 {
		e := l.cached[0]
		if e.GetIndex() > l.state.Applied.Index || e.GetIndex() > through && l.cachedBytes <= maxBytes {
			return
		}
		l.cached[0] = nil
		l.cached, l.cachedBytes = l.cached[1:], l.cachedBytes-SizeOf(len(e.GetData()))
	}
	l.cached = nil
}

// indexLeaving returns the first index through which a truncation leaves at most this many bytes.
func (l *raftLog) indexLeaving(bytes int) uint64 {
	index, left := l.state.Truncated.Index, l.bytes
	for i := 0; left > bytes; i++ {
		index, left = index+1, left-l.entries[i].Size
	}
	return index
}

// truncate forgets the entries through an index, which must be applied.
func (l *raftLog) truncate(through uint64) {
	l.evict(through, l.cachedBytes)
	n := l.offset(through) + 1
	for _, e := range l.entries[:n] {
		l.bytes -= e.Size
	}
	l.state.Truncated = Position{through, l.entries[n-1].Term}
	l.entries = slices.Clone(l.entries[n:])
}

// reset starts the log again after a snapshot.
func (l *raftLog) reset(state State) { *l = raftLog{host: l.host, state: state, vote: l.vote} }

// snapshot describes the records as they are now. The records themselves travel beside it.
func (l *raftLog) snapshot() *pb.Snapshot {
	members, _ := json.Marshal(l.state.Members) // plain data
	return &pb.Snapshot{Data: members, Metadata: &pb.SnapshotMetadata{
		ConfState: l.state.confState(), Index: new(l.state.Applied.Index), Term: new(l.state.Applied.Term),
	}}
}

// StateOf returns the state that a copy has once a snapshot is installed.
func StateOf(snapshot *pb.Snapshot) (State, error) {
	at := Position{snapshot.GetMetadata().GetIndex(), snapshot.GetMetadata().GetTerm()}
	state := State{Applied: at, Truncated: at}
	if err := json.Unmarshal(snapshot.GetData(), &state.Members); err != nil {
		return state, err
	}
	if at.Index == 0 || at.Term == 0 {
		return state, errors.New("a snapshot names no entry")
	}
	return state, CheckMembers(state.Members)
}

func (l *raftLog) InitialState() (*pb.HardState, *pb.ConfState, error) {
	return &pb.HardState{Term: new(l.vote.Term), Vote: new(l.vote.For), Commit: new(l.vote.Commit)}, l.state.confState(), nil
}

func (l *raftLog) FirstIndex() (uint64, error) { return l.state.Truncated.Index + 1, nil }

func (l *raftLog) LastIndex() (uint64, error) { return l.last().Index, nil }

func (l *raftLog) Term(index uint64) (uint64, error) {
	switch truncated := l.state.Truncated; {
	case index < truncated.Index:
		return 0, raft.ErrCompacted
	case index == truncated.Index:
		return truncated.Term, nil
	case index > l.last().Index:
		return 0, raft.ErrUnavailable
	}
	return l.entries[l.offset(index)].Term, nil
}

func (l *raftLog) Entries(low, high, maxBytes uint64) ([]*pb.Entry, error) {
	if low <= l.state.Truncated.Index {
		return nil, raft.ErrCompacted
	}
	if high > l.last().Index+1 {
		return nil, raft.ErrUnavailable
	}
	end := low + 1
	for bytes := uint64(l.entries[l.offset(low)].Size); end < high; end++ {
		if bytes += uint64(l.entries[l.offset(end)].Size); bytes > maxBytes {
			break
		}
	}
	first := l.firstCached()
	if low < first {
		return l.read(low, min(end, first)), nil
	}
	return slices.Clone(l.cached[low-first : end-first]), nil
}

// read gets entries from the disk. The library panics at an error, so it is given
// an empty entry instead, which Replica.Flush then neither sends nor applies.
func (l *raftLog) read(low, high uint64) []*pb.Entry {
	entries, err := l.host.ReadLog(low, high)
	if err != nil {
		l.unreadable = true
		return []*pb.Entry{{Index: new(low), Term: new(l.entries[l.offset(low)].Term)}}
	}
	return entries
}

func (l *raftLog) Snapshot() (*pb.Snapshot, error) {
	if !l.host.CanSendSnapshot() {
		return nil, raft.ErrSnapshotTemporarilyUnavailable
	}
	return l.snapshot(), nil
}
