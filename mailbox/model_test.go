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
	puts     map[string]modelPut // by idempotency key, for ever
}

type modelPut struct {
	at   Time
	seqs []uint64
}

type modelMessage struct {
	seq     uint64
	key     int64
	group   string
	at      Time
	synced  bool
	holder  Holder
	takenAt Time
	alone   bool // Its holder may have nothing else.
	progress
	durable progress // what a crash would leave
}

type progress struct {
	deliveries    int
	due, deadline Time // a deadline of 0 is no lease
	token         uint64
	interrupted   bool
	reason        string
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

func (msg *modelMessage) giveBack(due Time, reason string) {
	msg.deadline, msg.holder, msg.token, msg.due = 0, 0, 0, due
	msg.reason, msg.interrupted = reason, reason == holderEnded
	msg.durable = msg.progress
}

func (msg *modelMessage) undeliver() {
	msg.deliveries, msg.deadline, msg.holder, msg.token = msg.deliveries-1, 0, 0, 0
	if msg.durable.deadline != 0 {
		msg.durable = msg.progress
	}
}

func (m *model) heldBy(holder Holder) []*modelMessage {
	return slices.DeleteFunc(slices.Clone(m.messages), func(msg *modelMessage) bool { return holder == 0 || msg.holder != holder })
}

func (m *model) isLast(delivery int) bool {
	return m.settings.MaxDeliveries > 0 && delivery >= m.settings.MaxDeliveries
}

// advance returns the dead letters, each with its reason.
func (m *model) advance(now Time) (dead []string) {
	for _, msg := range m.messages {
		if msg.deadline != 0 && msg.deadline <= now {
			msg.giveBack(0, leaseRanOut)
		} else if msg.deadline != 0 && msg.holder == 0 && now >= msg.takenAt.Add(saveAfter) {
			msg.durable = msg.progress
		}
	}
	m.drop(func(msg *modelMessage) bool {
		if msg.deadline != 0 || !msg.synced {
			return false
		}
		if m.isLast(msg.deliveries) {
			dead = append(dead, fmt.Sprint(msg.seq, msg.reason))
			return true
		}
		return m.settings.Retention > 0 && msg.at.Add(m.settings.Retention) <= now
	})
	return dead
}

// next returns the message that a waiter must get, or nil. previous is the one
// before in the same batch, or nil.
func (m *model) next(now Time, w *Waiter, previous *modelMessage) (best *modelMessage) {
	closed := map[string]bool{} // the groups that may deliver no further message
	for _, msg := range m.messages {
		closed[msg.group] = closed[msg.group] || msg.deadline != 0
	}
	continued := ""
	if w.WholeGroups && previous != nil {
		continued, closed[previous.group] = previous.group, false
	}
	for _, msg := range m.messages {
		if !msg.synced || msg.deadline != 0 || msg.group != "" && closed[msg.group] {
			continue
		}
		if closed[msg.group] = true; msg.due > now {
			continue
		}
		if continued != "" && msg.group == continued {
			best = msg
			break
		}
		if best == nil || msg.key < best.key {
			best = msg
		}
	}
	if held := m.heldBy(w.Holder); best != nil && len(held) > 0 && (held[0].alone || m.goesAlone(best)) {
		return nil
	}
	return best
}

func (m *model) goesAlone(msg *modelMessage) bool {
	return msg.interrupted && m.isLast(msg.deliveries+1)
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
	keyed    []KeyedPut
	tokens   []uint64 // all that were ever issued
	unsynced [][]Stored
	lastSeq  uint64
	groups   int
	// One message in oddOneIn has a key, and about as many have a delay.
	oddOneIn int
	window   Window
	runs     map[uint64]Run // as the disk has them, by First
	loads    int
}

func TestStateFollowsTheModel(t *testing.T) {
	for seed := range uint64(120) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			settings := []Settings{
				{}, {Retention: 20 * time.Second}, {MaxDeliveries: 3, DeadLetter: "dead"},
				{MaxMessages: new(int64(30)), Delay: time.Second},
				{MaxDeliveries: 1, DeadLetter: "dead"},
			}[seed%5]
			settings.IdempotencyWindow = new(10 * time.Second)
			r := &trial{
				T: t, rng: rand.New(rand.NewPCG(seed, 1)), now: 1, model: model{settings: settings, puts: map[string]modelPut{}},
				groups: []int{0, 2, 8}[seed%3],
				stored: map[uint64]Stored{}, marks: map[uint64]Mark{}, runs: map[uint64]Run{},
				oddOneIn: 4, window: Window{RunLength: 1 + int(seed%4), Runs: 1},
			}
			if seed%7 < 3 { // mostly a plain backlog
				r.groups, r.oddOneIn = 0, 30
			} else if seed%7 == 3 {
				r.window = Window{}
			}
			r.newState()
			burst, steps := 3, 500
			if seed%19 == 0 {
				burst, steps = 100, 120 // enough to fill pages, and to purge by range
			}
			for range steps {
				r.step(burst)
				r.check()
			}
			if seed%7 < 3 && settings.Delay == 0 && r.loads < 10 {
				t.Errorf("only %d runs were loaded", r.loads)
			}
		})
	}
}

func (r *trial) newState() {
	r.state = NewState(r.now, r.model.settings)
	r.state.SetWindow(r.window)
	r.state.SeedTokens(r.rng.Uint64())
}

func (r *trial) duration() time.Duration { return time.Duration(1+r.rng.IntN(4000)) * time.Millisecond }

func (r *trial) step(burst int) {
	switch n := r.rng.IntN(230); {
	case n >= 228:
		r.removeThrough()
	case n >= 224:
		r.claimBatch()
	case n >= 212:
		r.peek()
	case n >= 200:
		r.put(4 * (1 + r.rng.IntN(3)))
	case n < 30:
		r.put(1 + r.rng.IntN(burst))
	case n < 60:
		r.sync()
	case n < 63:
		r.claim()
	case n < 100:
		r.take(1 + r.rng.IntN(burst))
	case n < 170:
		for range 1 + r.rng.IntN(burst) {
			r.settle()
		}
	case n < 190:
		r.now = r.now.Add(r.duration() / 2)
	case n < 195:
		r.release(Holder(1 + r.rng.IntN(2)))
	case n < 199:
		r.restart()
	default:
		if got := r.state.Purge(r.now); got != len(r.model.messages) {
			r.Fatalf("purged %d, want %d", got, len(r.model.messages))
		}
		r.model.messages = nil
	}
}

func (r *trial) release(holder Holder) {
	held := r.model.heldBy(holder)
	if r.rng.IntN(4) == 0 {
		r.state.ReturnAll(r.now, holder)
		for _, msg := range held {
			msg.undeliver()
		}
		return
	}
	r.state.Release(r.now, holder)
	for _, msg := range held {
		if len(held) > 1 && r.model.isLast(msg.deliveries) {
			msg.deliveries--
		}
		msg.giveBack(0, holderEnded)
	}
}

const mover Holder = 9

// claim moves any one message away, or fails to and puts it back.
func (r *trial) claim() {
	id := NewID(1, 1, r.lastSeq-r.rng.Uint64N(min(r.lastSeq+1, 10)))
	msg := r.model.find(id.Seq())
	r.loadRuns(func() (Run, bool) { return r.state.RunOf(id.Seq()) })
	_, err := r.state.ClaimID(r.now, mover, id)
	if ready := msg != nil && msg.deadline == 0 && msg.due <= r.now; ready != (err == nil) {
		r.Fatalf("claiming %+v: %v", msg, err)
	}
	if err == nil && r.rng.IntN(2) == 0 && r.state.Settle(r.now, Settlement{ID: id}) == nil {
		r.model.drop(func(other *modelMessage) bool { return other == msg })
	}
	r.state.Release(r.now, mover)
}

// isRepeat checks what the State remembers of an idempotency key.
func (r *trial) isRepeat(key string) bool {
	first, want := r.model.puts[key]
	want = want && r.now < first.at.Add(*r.model.settings.IdempotencyWindow)
	got, repeated := r.state.EarlierPut(r.now, key)
	if repeated != want || repeated && !slices.Equal(got.Seqs(), first.seqs) {
		r.Fatalf("at %d the key %q has %+v, want %+v", r.now, key, got, first)
	}
	return repeated
}

func (r *trial) put(n int) {
	key := []string{"", "", "", "a", "b", "c"}[r.rng.IntN(6)]
	if r.isRepeat(key) {
		return
	}
	wall := time.Unix(1e9, 0)
	batch := make([]*Message, n)
	for i := range batch {
		batch[i] = &Message{Body: make([]byte, r.rng.IntN(10))}
		if g := r.rng.IntN(r.groups + 1); g > 0 {
			batch[i].Group = fmt.Sprint("g", g)
		}
		if r.rng.IntN(r.oddOneIn) == 0 {
			batch[i].Key = int64(r.rng.IntN(5) - 2)
		}
		if r.rng.IntN(r.oddOneIn+1) == 0 {
			batch[i].NotBefore = wall.Add(r.duration())
		}
	}
	stored, err := r.state.AdmitKeyed(r.now, wall, key, batch, false)
	if limit := r.model.settings.MaxMessages; limit != nil && len(r.model.messages)+n > int(*limit) {
		if !errors.Is(err, ErrFull) {
			r.Fatalf("a put to a full mailbox: %v", err)
		}
		return
	} else if err != nil {
		r.Fatal(err)
	}
	var seqs []uint64
	for i, s := range stored {
		seqs = append(seqs, s.Seq)
		if s.Seq <= r.lastSeq {
			r.Fatalf("sequence number %d is issued twice", s.Seq)
		}
		due := r.now.Add(r.model.settings.Delay)
		if !batch[i].NotBefore.IsZero() {
			due = r.now.Add(batch[i].NotBefore.Sub(wall))
		}
		r.lastSeq, r.stored[s.Seq] = s.Seq, s
		r.model.messages = append(r.model.messages,
			&modelMessage{
				seq: s.Seq, key: batch[i].Key, group: batch[i].Group, at: r.now,
				progress: progress{due: due}, durable: progress{due: due},
			})
	}
	if key != "" {
		r.model.puts[key] = modelPut{r.now, seqs}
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
	r.write() // which resumes the groups
	w := &Waiter{Max: most, Lease: new(r.duration()), Holder: Holder(max(r.rng.IntN(5)-2, 0))}
	w.WholeGroups = r.rng.IntN(3) == 0
	r.state.Wait(w)
	var msg *modelMessage
	taken := 0
	r.loadRuns(r.state.RunAtHead)
	for _, view := range r.state.Dispatch(r.now) {
		r.loadRuns(r.state.RunAtHead)
		if msg = r.model.next(r.now, w, msg); msg == nil || taken == most {
			r.Fatalf("took %d, which is not its to take", view.Seq)
		}
		taken++
		msg.alone = r.model.goesAlone(msg)
		msg.deliveries++
		msg.holder, msg.takenAt, msg.deadline, msg.token = w.Holder, r.now, r.now.Add(*w.Lease), view.Token
		if w.Holder != 0 {
			msg.deadline = Never
		}
		if view.Seq != msg.seq || view.Deliveries != msg.deliveries || view.Deadline != msg.deadline ||
			view.Last != r.model.isLast(msg.deliveries) || view.Token == 0 || slices.Contains(r.tokens, view.Token) {
			r.Fatalf("took %+v, want %+v", view, msg)
		}
		r.tokens = append(r.tokens, view.Token)
	}
	if msg = r.model.next(r.now, w, msg); msg != nil && taken < most {
		r.Fatalf("did not take %d", msg.seq)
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
	how.Reason = []string{"", "one", "two"}[r.rng.IntN(3)]
	msg := r.model.find(seq)
	allowed := msg != nil && (how.Verb == Remove || (msg.deadline == 0) == (how.Verb == RemoveUnleased))
	if msg != nil && len(r.tokens) > 0 && r.rng.IntN(2) == 0 {
		if how.Token = msg.token; how.Token == 0 || r.rng.IntN(4) == 0 {
			how.Token = r.tokens[r.rng.IntN(len(r.tokens))]
		}
		allowed = how.Token == msg.token || how.Verb == RemoveUnleased && msg.deadline == 0
	}
	r.loadRuns(func() (Run, bool) { return r.state.RunOf(seq) })
	if err := r.state.Settle(r.now, how); (err == nil) != allowed {
		r.Fatalf("%+v on %+v: %v", how, msg, err)
	}
	switch {
	case !allowed:
	case how.Verb == Nack:
		msg.giveBack(r.now.Add(how.For), cmp.Or(how.Reason, nackedBare))
	case how.Verb == Extend && msg.holder == 0:
		msg.deadline = r.now.Add(how.For)
		msg.durable = msg.progress
	case how.Verb == Return:
		msg.undeliver()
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
			if msg.holder == 0 {
				msg.durable = msg.progress
			}
		}
	}
	r.now = r.now.Add(r.duration())
	r.unsynced = nil
	r.newState()
	if r.rng.IntN(4) == 0 {
		clear(r.runs) // as after a salvage, or the step from format 1
	}
	r.lastSeq += r.rng.Uint64N(3) // what was reserved is skipped
	r.state.SkipTo(r.lastSeq + 1)
	for _, put := range r.keyed {
		r.state.RestoreKeyedPut(put)
	}
	var covered uint64
	for _, seq := range slices.Sorted(maps.Keys(r.stored)) {
		if seq <= covered {
			continue
		}
		if run, ok := r.runs[seq]; ok {
			r.state.RestoreRun(run)
			covered = run.Last()
		} else if mark, marked := r.marks[seq]; marked {
			r.state.Restore(r.now, r.stored[seq], &mark)
		} else {
			r.state.Restore(r.now, r.stored[seq], nil)
		}
		r.state.Spill()
	}
	for _, msg := range r.model.messages {
		msg.progress, msg.holder, msg.synced = msg.durable, 0, true
	}
}

func (r *trial) write() {
	changes := r.state.Changes()
	r.state.ResumeGroups(changes.GroupPauses)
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
		clear(r.runs)
	}
	for _, change := range changes.Runs {
		if r.runs[change.Run.First] = change.Run; change.Loaded {
			delete(r.runs, change.Run.First)
		}
	}
	r.keyed = slices.DeleteFunc(r.keyed, func(put KeyedPut) bool { return slices.Contains(changes.Forgotten, put) })
	r.keyed = append(r.keyed, changes.Remembered...)
}

func (r *trial) check() {
	r.write()
	for r.state.Advance(r.now); r.state.nextExpiry() <= r.now; r.state.Advance(r.now) {
		r.loadRuns(r.state.RunAtHead)
	}
	var dead []string
	for letter, ok := r.state.NextDeadLetter(r.now); ok; letter, ok = r.state.NextDeadLetter(r.now) {
		dead = append(dead, fmt.Sprint(letter.Seq, letter.Reason))
		r.state.Moved(r.now, letter, true)
	}
	r.state.Spill()
	r.write()
	r.checkRuns()
	if want := r.model.advance(r.now); !slices.Equal(dead, want) {
		r.Fatalf("dead letters %v, want %v", dead, want)
	}

	want, next, oldest := Counts{}, Never, Never
	for _, msg := range r.model.messages {
		if _, kept := r.stored[msg.seq]; !kept {
			r.Fatalf("message %d is lost from the disk", msg.seq)
		}
		if want.Bytes += int64(r.stored[msg.seq].Size); msg.synced {
			oldest = min(oldest, msg.at)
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
	for _, put := range r.keyed {
		expiry := put.At.Add(*r.model.settings.IdempotencyWindow)
		if next = min(next, expiry.Add(keySweepDelay)); expiry <= r.now {
			r.Fatalf("at %d the disk still has %+v", r.now, put)
		}
	}
	if groups := r.state.groups; len(groups.bySeq) > len(r.stored) || len(groups.byName) > len(groups.bySeq) {
		r.Fatalf("%d messages leave %d members in %d groups", len(r.stored), len(groups.bySeq), len(groups.byName))
	}
	if got := r.state.Summary(); got.Ready != want.Ready || got.Leased != want.Leased || got.Delayed != want.Delayed ||
		got.Bytes != want.Bytes || got.OldestPut != oldest {
		r.Fatalf("the summary is %+v, want %+v and the oldest put at %d", got, want, oldest)
	}
	if got := r.state.NextDeadline(); got > next || got <= r.now {
		r.Fatalf("at %d the next deadline is %d, and something is due at %d", r.now, got, next)
	}
	if len(r.stored) != len(r.model.messages) || len(r.marks) > len(r.stored) {
		r.Fatalf("the disk has %d messages and %d marks, want %d messages", len(r.stored), len(r.marks), len(r.model.messages))
	}
}
