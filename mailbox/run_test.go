package mailbox

import (
	"errors"
	"slices"
	"testing"
	"time"
)

// The methods of trial in this file are the part of TestStateFollowsTheModel that is about runs.

// loadRuns reads from a disk that has not seen the changes since the last write.
func (r *trial) loadRuns(next func() (Run, bool)) {
	for run, ok := next(); ok; run, ok = next() {
		r.state.LoadRun(run, r.storedIn(run))
		r.loads++
	}
}

func (r *trial) storedIn(run Run) (messages []Stored) {
	for seq := run.First; seq <= run.Last(); seq++ {
		if m, ok := r.stored[seq]; ok {
			messages = append(messages, m)
		}
	}
	return messages
}

// checkRuns checks that the disk has the State's runs, and that each is true.
func (r *trial) checkRuns() {
	if len(r.runs) != len(r.state.runs.all) {
		r.Fatalf("the disk has the runs %v, and the State %v", r.runs, r.state.runs.all)
	}
	for _, run := range r.state.runs.all {
		want := Run{First: run.First, At: r.stored[run.First].At}
		for _, m := range r.storedIn(run) {
			if _, marked := r.marks[m.Seq]; marked || m.Key != 0 || m.Group != "" || m.Due > r.now || r.state.index.find(m.Seq) != nil {
				r.Fatalf("%+v is in the run %+v", m, run)
			}
			want.Count, want.Bytes = want.Count+1, want.Bytes+int64(m.Size)
		}
		if run != want || r.runs[run.First] != want {
			r.Fatalf("the run %+v is stored as %+v, want %+v", run, r.runs[run.First], want)
		}
	}
}

// anyStart returns a sequence number near one of the messages, and a limit.
func (r *trial) anyStart() (after uint64, limit int) {
	if n := len(r.model.messages); n > 0 {
		after = r.model.messages[r.rng.IntN(n)].seq - r.rng.Uint64N(2)
	}
	return after, 1 + r.rng.IntN(12)
}

func (r *trial) wantBatch(views []View, after uint64, limit int, wanted func(*modelMessage) bool) {
	var got, want []uint64
	for _, view := range views {
		got = append(got, view.Seq)
	}
	for _, msg := range r.model.messages {
		if msg.seq > after && msg.synced && len(want) < limit && wanted(msg) {
			want = append(want, msg.seq)
		}
	}
	wantSeqs(r.T, got, want...)
}

func (r *trial) peek() {
	after, limit := r.anyStart()
	r.loadRuns(func() (Run, bool) { return r.state.RunToPeek(after, limit) })
	r.wantBatch(r.state.Peek(after, limit), after, limit, func(*modelMessage) bool { return true })
}

func (r *trial) claimBatch() {
	after, limit := r.anyStart()
	r.loadRuns(func() (Run, bool) { return r.state.RunToClaim(after, limit) })
	ready := func(msg *modelMessage) bool { return msg.deadline == 0 && msg.due <= r.now }
	r.wantBatch(r.state.Claim(r.now, mover, after, limit), after, limit, ready)
	r.state.Release(r.now, mover)
}

func (r *trial) removeThrough() {
	r.sync()
	seq, _ := r.anyStart()
	r.state.RemoveThrough(r.now, seq)
	for run, ok := r.state.RunAtHead(); ok && run.First <= seq; run, ok = r.state.RunAtHead() {
		r.loadRuns(r.state.RunAtHead)
		r.state.RemoveThrough(r.now, seq)
	}
	r.model.drop(func(msg *modelMessage) bool { return msg.seq <= seq })
}

// backlog returns a State that has had n plain messages put, and what the disk holds of them.
func backlog(t *testing.T, window Window, n int) (s *State, disk []Stored) {
	s = NewState(0, Settings{})
	s.SetWindow(window)
	for range n {
		stored, err := s.Admit(0, time.Time{}, bodies("x"), false)
		if err != nil {
			t.Fatal(err)
		}
		s.Reveal(0, stored)
		s.Spill()
		disk = append(disk, stored...)
	}
	return s, disk
}

func TestMemoryHoldsOnlyTheWindow(t *testing.T) {
	const n = 20_000
	window := Window{RunLength: 300, Runs: 2}
	s, disk := backlog(t, window, n)
	wantWindow := func(when string) {
		t.Helper()
		held := 0
		for _, p := range s.index.pages {
			held += len(p.entries)
		}
		// The head, the loaded runs, the tail, and the holes in the pages at their ends.
		if most := (2*window.Runs+1)*window.RunLength + 3*pageSize; held > most || len(s.runs.loaded) > window.Runs {
			t.Fatalf("%s, memory holds %d entries and %d loaded runs", when, held, len(s.runs.loaded))
		}
	}
	load := func(run Run, ok bool) {
		if ok {
			s.LoadRun(run, disk[run.First-1:run.Last()])
			s.Spill()
		}
	}
	wantWindow("after the puts")
	for after := uint64(0); after < n; after += 100 {
		load(s.RunToPeek(after, 100))
		if got := s.Peek(after, 100); len(got) != 100 || got[0].Seq != after+1 {
			t.Fatalf("a peek after %d found %d messages", after, len(got))
		}
		wantWindow("during a peek at all")
	}
	for seq := uint64(1); seq <= n; seq++ {
		load(s.RunAtHead())
		w := &Waiter{Max: 1}
		s.Wait(w)
		wantSeqs(t, dispatch(s, 0)[w], seq)
		settle(t, s, 0, Ack, seq)
		wantWindow("during the drain")
	}
}

func TestNothingPassesARunThatIsNotLoaded(t *testing.T) {
	s, _ := backlog(t, Window{RunLength: 2, Runs: 1}, 5) // 3 and 4 are a run
	if views := s.Peek(0, 9); len(views) != 2 {
		t.Errorf("peeked at %+v", views)
	}
	if err := s.Settle(0, Settlement{ID: NewID(0, 0, 3), Verb: Remove}); !errors.Is(err, ErrUnavailable) {
		t.Errorf("removing from a run: %v", err)
	}
	first, second := &Waiter{Max: 9}, &Waiter{Max: 9}
	s.Wait(first)
	s.Wait(second)
	got := dispatch(s, 0)
	wantSeqs(t, slices.Concat(got[first], got[second]), 1, 2)
	if s.RemoveThrough(0, 5); s.Summary().Messages() != 3 {
		t.Errorf("left %+v", s.Summary())
	}
}

func TestTheDiskPrevailsOverARunsFigures(t *testing.T) {
	s, disk := backlog(t, Window{RunLength: 2, Runs: 1}, 5)
	run, _ := s.RunOf(3)
	s.LoadRun(run, disk[3:4])
	s.LoadRun(run, disk[2:4]) // It is loaded already.
	if sum := s.Summary(); sum.Ready != 4 || sum.Bytes != 4*int64(disk[0].Size) {
		t.Errorf("the summary is %+v", sum)
	}
	w := &Waiter{Max: 9}
	s.Wait(w)
	wantSeqs(t, dispatch(s, 0)[w], 1, 2, 4, 5)
}
