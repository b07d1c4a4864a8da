package mailbox

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// model is a mailbox written the obvious way: a list, searched for everything.
type model struct {
	settings Settings
	messages []*modelMessage
}

type modelMessage struct {
	seq     uint64
	key     int64
	at      Time
	synced  bool
	holder  Holder
	takenAt Time
	progress
	durable progress // what a crash would leave
}

type progress struct {
	deliveries    int
	due, deadline Time // a deadline of 0 is no lease
}

func (m *model) drop(gone func(*modelMessage) bool) { m.messages = slices.DeleteFunc(m.messages, gone) }

func (m *model) find(seq uint64) *modelMessage {
	for _, msg := range m.messages {
		if msg.seq == seq && msg.synced {
			return msg
		}
	}
	return nil
}

func (msg *modelMessage) giveBack(due Time) {
	msg.deadline, msg.holder, msg.due = 0, 0, due
	msg.durable = msg.progress
}

// advance returns the dead letters.
func (m *model) advance(now Time) (dead []uint64) {
	for _, msg := range m.messages {
		if msg.deadline != 0 && msg.deadline <= now {
			msg.giveBack(0)
		} else if msg.deadline != 0 && msg.holder == 0 && now >= msg.takenAt.Add(saveAfter) {
			msg.durable = msg.progress
		}
	}
	m.drop(func(msg *modelMessage) bool {
		if msg.deadline != 0 || !msg.synced {
			return false
		}
		if limit := m.settings.MaxDeliveries; limit > 0 && msg.deliveries >= limit {
			dead = append(dead, msg.seq)
			return true
		}
		return m.settings.Retention > 0 && msg.at.Add(m.settings.Retention) <= now
	})
	return dead
}

func (m *model) ready(now Time) (ready []*modelMessage) {
	for _, msg := range m.messages {
		if msg.synced && msg.deadline == 0 && msg.due <= now {
			ready = append(ready, msg)
		}
	}
	slices.SortStableFunc(ready, func(a, b *modelMessage) int { return cmp.Compare(a.key, b.key) })
	return ready
}

// trial drives a State, a disk for it, and the model with the same requests.
type trial struct {
	*testing.T
	rng      *rand.Rand
	now      Time
	state    *State
	model    model
	stored   map[uint64]Stored
	marks    map[uint64]Mark
	unsynced [][]Stored
	lastSeq  uint64
}

func TestStateFollowsTheModel(t *testing.T) {
	for seed := range uint64(40) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			settings := []Settings{
				{}, {Retention: 20 * time.Second}, {MaxDeliveries: 3, DeadLetter: "dead"},
				{MaxMessages: new(int64(30)), Delay: time.Second},
			}[seed%4]
			r := &trial{
				T: t, rng: rand.New(rand.NewPCG(seed, 1)), now: 1, state: NewState(1, settings), model: model{settings: settings},
				stored: map[uint64]Stored{}, marks: map[uint64]Mark{},
			}
			burst, steps := 3, 500
			if seed%10 == 0 {
				burst, steps = 100, 120 // enough to fill pages, and to purge by range
			}
			for range steps {
				r.step(burst)
				r.check()
			}
		})
	}
}

func (r *trial) duration() time.Duration { return time.Duration(1+r.rng.IntN(4000)) * time.Millisecond }

func (r *trial) step(burst int) {
	switch n := r.rng.IntN(200); {
	case n < 30:
		r.put(1 + r.rng.IntN(burst))
	case n < 60:
		r.sync()
	case n < 100:
		r.take(1 + r.rng.IntN(burst))
	case n < 170:
		for range 1 + r.rng.IntN(burst) {
			r.settle()
		}
	case n < 190:
		r.now = r.now.Add(r.duration() / 2)
	case n < 195:
		holder := Holder(1 + r.rng.IntN(2))
		r.state.Release(r.now, holder)
		for _, msg := range r.model.messages {
			if msg.holder == holder {
				msg.giveBack(0)
			}
		}
	case n < 199:
		r.restart()
	default:
		if got := r.state.Purge(r.now); got != len(r.model.messages) {
			r.Fatalf("purged %d, want %d", got, len(r.model.messages))
		}
		r.model.messages = nil
	}
}

func (r *trial) put(n int) {
	wall := time.Unix(1e9, 0)
	batch := make([]*Message, n)
	for i := range batch {
		batch[i] = new(Message)
		if r.rng.IntN(4) == 0 {
			batch[i].Key = int64(r.rng.IntN(5) - 2)
		}
		if r.rng.IntN(5) == 0 {
			batch[i].NotBefore = wall.Add(r.duration())
		}
	}
	stored, err := r.state.Admit(r.now, wall, batch, false)
	if limit := r.model.settings.MaxMessages; limit != nil && len(r.model.messages)+n > int(*limit) {
		if !errors.Is(err, ErrFull) {
			r.Fatalf("a put to a full mailbox: %v", err)
		}
		return
	} else if err != nil {
		r.Fatal(err)
	}
	for i, s := range stored {
		if s.Seq <= r.lastSeq {
			r.Fatalf("sequence number %d is issued twice", s.Seq)
		}
		due := r.now.Add(r.model.settings.Delay)
		if !batch[i].NotBefore.IsZero() {
			due = r.now.Add(batch[i].NotBefore.Sub(wall))
		}
		r.lastSeq, r.stored[s.Seq] = s.Seq, s
		r.model.messages = append(r.model.messages,
			&modelMessage{seq: s.Seq, key: batch[i].Key, at: r.now, progress: progress{due: due}, durable: progress{due: due}})
	}
	r.unsynced = append(r.unsynced, stored)
}

func (r *trial) sync() {
	for _, stored := range r.unsynced {
		r.state.Reveal(r.now, stored)
	}
	r.unsynced = nil
	for _, msg := range r.model.messages {
		msg.synced = true
	}
}

func (r *trial) take(most int) {
	w := &Waiter{Max: most, Lease: new(r.duration()), Holder: Holder(max(r.rng.IntN(5)-2, 0))}
	want := r.model.ready(r.now)
	want = want[:min(most, len(want))]
	r.state.Wait(w)
	for _, view := range r.state.Dispatch(r.now) {
		if len(want) == 0 {
			r.Fatalf("took %d, which is not ready", view.Seq)
		}
		msg := want[0]
		want = want[1:]
		msg.deliveries++
		msg.holder, msg.takenAt, msg.deadline = w.Holder, r.now, r.now.Add(*w.Lease)
		if w.Holder != 0 {
			msg.deadline = Never
		}
		if view.Seq != msg.seq || view.Deliveries != msg.deliveries || view.Deadline != msg.deadline {
			r.Fatalf("took %+v, want %+v", view, msg)
		}
	}
	if len(want) > 0 {
		r.Fatalf("did not take %d", want[0].seq)
	}
	r.state.Cancel(r.now, w)
}

func (r *trial) settle() {
	// Mostly a leased message, but also any other, or one that is gone.
	seq := r.rng.Uint64N(r.lastSeq + 2)
	leased := slices.DeleteFunc(slices.Clone(r.model.messages), func(msg *modelMessage) bool { return msg.deadline == 0 })
	if len(leased) > 0 && r.rng.IntN(4) > 0 {
		seq = leased[r.rng.IntN(len(leased))].seq
	}
	how := Settlement{ID: NewID(1, 1, seq), Verb: []Verb{Ack, Ack, Nack, Nack, Extend, Return, Remove, RemoveUnleased}[r.rng.IntN(8)]}
	if how.Verb == Extend || r.rng.IntN(2) == 0 {
		how.For = r.duration()
	}
	msg := r.model.find(seq)
	allowed := msg != nil && (how.Verb == Remove || (msg.deadline == 0) == (how.Verb == RemoveUnleased))
	if err := r.state.Settle(r.now, how); (err == nil) != allowed {
		r.Fatalf("%+v on %+v: %v", how, msg, err)
	}
	switch {
	case !allowed:
	case how.Verb == Nack:
		msg.giveBack(r.now.Add(how.For))
	case how.Verb == Extend && msg.holder == 0:
		msg.deadline = r.now.Add(how.For)
		msg.durable = msg.progress
	case how.Verb == Return:
		msg.deliveries, msg.deadline, msg.holder = msg.deliveries-1, 0, 0
		if msg.durable.deadline != 0 {
			msg.durable = msg.progress
		}
	case how.Verb != Extend:
		r.model.drop(func(other *modelMessage) bool { return other == msg })
	}
	r.check()
}

// restart is a crash after the last write was synced, or a clean stop.
func (r *trial) restart() {
	if r.rng.IntN(2) == 0 {
		r.state.SaveLeases()
		r.write()
		for _, msg := range r.model.messages {
			if msg.holder != 0 {
				msg.giveBack(0)
			}
			msg.durable = msg.progress
		}
	}
	r.now = r.now.Add(r.duration())
	r.state, r.unsynced = NewState(r.now, r.model.settings), nil
	for _, seq := range slices.Sorted(maps.Keys(r.stored)) {
		if mark, marked := r.marks[seq]; marked {
			r.state.Restore(r.now, r.stored[seq], &mark)
		} else {
			r.state.Restore(r.now, r.stored[seq], nil)
		}
	}
	r.state.SkipTo(r.lastSeq + 1)
	for _, msg := range r.model.messages {
		msg.progress, msg.holder, msg.synced = msg.durable, 0, true
	}
}

func (r *trial) write() {
	changes := r.state.Changes()
	for _, mark := range changes.Marks {
		r.marks[mark.Seq] = mark
	}
	for _, removal := range changes.Removals {
		if delete(r.stored, removal.Seq); removal.Marked {
			delete(r.marks, removal.Seq)
		}
	}
	if changes.Cleared {
		clear(r.stored)
		clear(r.marks)
	}
}

func (r *trial) check() {
	r.write()
	r.state.Advance(r.now)
	var dead []uint64
	for letter, ok := r.state.NextDeadLetter(r.now); ok; letter, ok = r.state.NextDeadLetter(r.now) {
		dead = append(dead, letter.Seq)
		r.state.Moved(r.now, letter, true)
	}
	r.write()
	if want := r.model.advance(r.now); !slices.Equal(dead, want) {
		r.Fatalf("dead letters %v, want %v", dead, want)
	}

	want, next := Counts{}, Never
	for _, msg := range r.model.messages {
		if _, kept := r.stored[msg.seq]; !kept {
			r.Fatalf("message %d is lost from the disk", msg.seq)
		}
		switch {
		case !msg.synced:
		case msg.deadline != 0:
			want.Leased, next = want.Leased+1, min(next, msg.deadline)
		case msg.due > r.now:
			want.Delayed, next = want.Delayed+1, min(next, msg.due)
		default:
			want.Ready++
		}
	}
	if got := r.state.Summary(); got.Ready != want.Ready || got.Leased != want.Leased || got.Delayed != want.Delayed {
		r.Fatalf("counts %+v, want %+v", got.Counts, want)
	}
	if got := r.state.NextDeadline(); got > next || got <= r.now {
		r.Fatalf("at %d the next deadline is %d, and something is due at %d", r.now, got, next)
	}
	if len(r.stored) != len(r.model.messages) || len(r.marks) > len(r.stored) {
		r.Fatalf("the disk has %d messages and %d marks, want %d messages", len(r.stored), len(r.marks), len(r.model.messages))
	}
}
