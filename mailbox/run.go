package mailbox

import (
	"iter"
	"math"
	"slices"
	"sort"
)

// Run stands for messages that are only on the disk. They have consecutive
// sequence numbers, are synced and ready, and have no key, group or Mark.
//
// Nothing happens to a message while it is in a run: the run is loaded first. And
// since a run has no gap, it never covers a message whose removal is still on its
// way to the disk, which a load would bring back.
type Run struct {
	First uint64
	Count int
	// Bytes is the Size of all its messages.
	Bytes int64
	// At is when its first message was put.
	At Time
}

// Last is the sequence number of the run's last message.
func (r Run) Last() uint64 { return r.First + uint64(r.Count) - 1 }

// RunChange is a run whose record must be written, or deleted because it has been loaded.
type RunChange struct {
	Run    Run
	Loaded bool
}

// Window says how much of a long backlog stays in memory. The zero Window keeps all of it.
type Window struct {
	// RunLength is the most messages in a run. Fewer than that stay at the tail.
	RunLength int
	// Runs is the length of the head, in full runs. As many runs stay after their
	// load, so that a reader who goes through the middle in small steps loads each once.
	Runs int
}

// shortestRun is the number of messages below which a run saves too little to be worth its record.
func (w Window) shortestRun() int { return w.RunLength / 64 }

// runs is the part of a backlog that has left memory. Its messages still count in
// State.counts, as fresh, and in State.bytes. None is before State.cursor.
type runs struct {
	window   Window
	all      []Run // ascending
	messages int   // in all
	// examined is the sequence number from which Spill has not looked at the tail.
	examined uint64
	loaded   []Run // oldest load first
}

// search returns the position of the first run that ends at or after seq.
func (rs *runs) search(seq uint64) int {
	return sort.Search(len(rs.all), func(i int) bool { return rs.all[i].Last() >= seq })
}

// from returns the first run that ends at or after seq.
func (rs *runs) from(seq uint64) (Run, bool) {
	if i := rs.search(seq); i < len(rs.all) {
		return rs.all[i], true
	}
	return Run{}, false
}

// start is the first sequence number of the first run, or above all if there is none.
func (rs *runs) start() uint64 {
	if len(rs.all) == 0 {
		return math.MaxUint64
	}
	return rs.all[0].First
}

func (rs *runs) add(run Run) {
	rs.all = slices.Insert(rs.all, rs.search(run.First), run)
	rs.messages += run.Count
}

// remove reports whether the run was there.
func (rs *runs) remove(run Run) bool {
	i := rs.search(run.First)
	if i == len(rs.all) || rs.all[i] != run {
		return false
	}
	rs.all = deleteAt(rs.all, i)
	rs.messages -= run.Count
	return true
}

// SetWindow lets Spill make runs. The caller must then load those that RunAtHead,
// RunOf, RunToPeek and RunToClaim name: other methods stop where they meet a run.
func (s *State) SetWindow(w Window) { s.runs.window = w }

// RestoreRun adds a run from the disk, in its place among the calls of Restore.
func (s *State) RestoreRun(run Run) {
	s.SkipTo(run.Last() + 1)
	s.counts[fresh] += run.Count
	s.bytes += run.Bytes
	s.runs.add(run)
}

// Spill turns the middle of a long backlog into runs, and forgets their messages.
// It takes constant time for each message that was added or loaded since the last call.
func (s *State) Spill() {
	rs, window := &s.runs, s.runs.window
	head := window.Runs * window.RunLength
	if head == 0 || s.settings.Dedup || s.counts[fresh]-rs.messages <= head {
		rs.loaded = rs.loaded[max(len(rs.loaded)-window.Runs, 0):]
		return
	}
	s.firstFresh() // moves the cursor to the head
	middle := s.cursor + uint64(head)
	for ; len(rs.loaded) > window.Runs; rs.loaded = rs.loaded[1:] {
		s.spillBetween(max(rs.loaded[0].First, middle), rs.loaded[0].Last())
	}
	lastSynced := s.index.lastSeq() - uint64(s.counts[unsynced])
	for e := s.index.first(max(rs.examined, middle)); e != nil; e = s.index.first(rs.examined) {
		first, last := e.seq(), e.seq()+uint64(window.RunLength)-1
		if last > lastSynced {
			return
		}
		s.spillBetween(first, last)
		rs.examined = last + 1
	}
}

// spillBetween makes a run of each stretch of plain messages from first to last.
func (s *State) spillBetween(first, last uint64) {
	var stretches []Run
	for e := range s.index.from(first) {
		if e.seq() > last {
			break
		}
		if e.status != fresh || e.marked { // A fresh message has no key and no group.
			continue
		}
		if n := len(stretches); n == 0 || stretches[n-1].Last()+1 != e.seq() {
			stretches = append(stretches, Run{First: e.seq(), At: e.at})
		}
		run := &stretches[len(stretches)-1]
		run.Count++
		run.Bytes += int64(e.size)
	}
	for _, run := range stretches {
		if run.Count < s.runs.window.shortestRun() {
			continue
		}
		for seq := run.First; seq <= run.Last(); seq++ {
			s.index.remove(seq)
		}
		s.runs.add(run)
		s.changes.Runs = append(s.changes.Runs, RunChange{Run: run})
	}
}

// LoadRun replaces a run with the messages that the disk has in its range, in
// order. They prevail over the run's figures: a move to another mailbox deletes
// a message from the disk before this State hears of it.
func (s *State) LoadRun(run Run, messages []Stored) {
	if !s.runs.remove(run) {
		return
	}
	s.counts[fresh] += len(messages) - run.Count
	s.bytes -= run.Bytes
	entries := make([]entry, len(messages))
	for i, m := range messages {
		entries[i] = entry{at: m.At, size: m.Size, status: fresh}
		entries[i].setSeq(m.Seq)
		s.bytes += int64(m.Size)
	}
	s.index.insert(entries)
	s.runs.loaded = append(s.runs.loaded, run)
	s.changes.Runs = append(s.changes.Runs, RunChange{Run: run, Loaded: true})
}

// RunAtHead returns the run that the head of the backlog has reached, if it has.
// Dispatch, Advance and RemoveThrough stop there until it is loaded.
func (s *State) RunAtHead() (Run, bool) {
	if len(s.runs.all) == 0 || s.firstFresh() != nil {
		return Run{}, false
	}
	return s.runs.all[0], true
}

// RunOf returns the run that has a message. It must be loaded before Settle or ClaimID.
func (s *State) RunOf(seq uint64) (Run, bool) {
	run, ok := s.runs.from(seq)
	return run, ok && run.First <= seq
}

// RunToPeek returns the run that would cut a Peek with these arguments short.
func (s *State) RunToPeek(after uint64, limit int) (Run, bool) {
	return s.runInReach(after, limit, (*entry).synced)
}

// RunToClaim returns the run that would cut a Claim with these arguments short.
func (s *State) RunToClaim(after uint64, limit int) (Run, bool) {
	return s.runInReach(after, limit, (*entry).ready)
}

func (s *State) runInReach(after uint64, limit int, wanted func(*entry) bool) (Run, bool) {
	run, ok := s.runs.from(after + 1)
	if !ok {
		return Run{}, false
	}
	bytes := 0
	for e := range s.batchAfter(after, limit, wanted) {
		limit--
		bytes += int(e.size)
	}
	return run, limit > 0 && bytes < takeBytes
}

// batchAfter yields the wanted entries after a sequence number, up to limit of
// them, takeBytes, or the next run. The loop must not add or remove.
func (s *State) batchAfter(after uint64, limit int, wanted func(*entry) bool) iter.Seq[*entry] {
	return func(yield func(*entry) bool) {
		run, hasRun := s.runs.from(after + 1)
		n, bytes := 0, 0
		for e := range s.index.from(after + 1) {
			if n >= limit || bytes >= takeBytes || !e.synced() || hasRun && e.seq() > run.First {
				return
			}
			if !wanted(e) {
				continue
			}
			if n, bytes = n+1, bytes+int(e.size); !yield(e) {
				return
			}
		}
	}
}

// errAbsent is the error for a message that is not in memory, or not synced.
func (s *State) errAbsent(id ID) error {
	if _, inRun := s.RunOf(id.Seq()); inRun {
		return ErrUnavailable.With("%s has not been read from the disk", id)
	}
	return ErrNoMessage.With("%s", id)
}
