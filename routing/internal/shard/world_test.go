package shard

import (
	"container/heap"
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"time"
)

const (
	simulatedHolders = 5
	faultsLast       = 7 * time.Second
	healWithin       = 30 * time.Second
)

// tally counts what happened in a history, so that a test can tell that the simulation reaches all of it.
type tally map[string]int

var tallied = []string{
	"confirmed puts", "confirmed acks", "repeated writes", "reads under a lease", "reads after a round trip", "reads refused",
	"leaderships", "handovers", "crashes", "writes lost in a crash", "pauses", "lost disks", "partitions",
	"changes of holders", "snapshots", "erased copies", "overwritten entries", "reads of the log",
	"lost envelopes", "late envelopes", "doubled envelopes",
}

// world is one history: the true time, the network, and the source of all chance.
type world struct {
	rand   *rand.Rand
	defect defect
	tally  tally
	clients

	now       time.Duration
	events    events
	scheduled int

	holders []*simHolder
	lastID  uint64
	// target is the holders that should have the copies.
	target []*simHolder
	// mayLoseDisk allows one disk to be lost. Such a history always has three copies or more.
	mayLoseDisk, staysCopied bool

	// These chances are fixed for a history, and are zero once it is calm.
	loss, lateness, doubling, slowness float64
	cut                                [simulatedHolders][simulatedHolders]bool
	calm                               bool
}

type event struct {
	at    time.Duration
	order int
	run   func()
}

type events []*event

func (e events) Len() int      { return len(e) }
func (e events) Swap(i, j int) { e[i], e[j] = e[j], e[i] }
func (e events) Less(i, j int) bool {
	return e[i].at < e[j].at || e[i].at == e[j].at && e[i].order < e[j].order
}
func (e *events) Push(x any) { *e = append(*e, x.(*event)) }
func (e *events) Pop() any {
	last := (*e)[len(*e)-1]
	*e = (*e)[:len(*e)-1]
	return last
}

func newWorld(seed uint64, d defect) *world {
	w := &world{rand: rand.New(rand.NewPCG(seed, 0)), defect: d, tally: tally{}}
	w.loss, w.lateness = pick(w, 0, 0, 0.02, 0.15), pick(w, 0, 0.02, 0.1)
	w.doubling, w.slowness = pick(w, 0, 0.05, 0.2), pick(w, 0, 0.02, 0.2)
	w.mayLoseDisk = w.chance(0.3)
	w.staysCopied = w.mayLoseDisk
	for i := range simulatedHolders {
		w.holders = append(w.holders, newSimHolder(w, i))
	}
	w.chooseTarget()
	for _, h := range w.target {
		h.found(w.members())
	}
	return w
}

func pick[T any](w *world, from ...T) T { return from[w.rand.IntN(len(from))] }

func (w *world) chance(p float64) bool { return w.rand.Float64() < p }

func (w *world) upTo(d time.Duration) time.Duration { return time.Duration(w.rand.Int64N(int64(d))) }

func (w *world) after(d time.Duration, run func()) {
	w.scheduled++
	heap.Push(&w.events, &event{w.now + d, w.scheduled, run})
}

// violation ends a history, as the value of a panic.
type violation struct{ error }

func (w *world) fail(kind error, format string, args ...any) {
	panic(violation{fmt.Errorf("at %v: %w: %s", w.now, kind, fmt.Sprintf(format, args...))})
}

func (w *world) note(format string, args ...any) {
	if *trace {
		fmt.Printf("%12v %s\n", w.now, fmt.Sprintf(format, args...))
	}
}

// run plays the history, and returns the first thing that went wrong.
func (w *world) run() (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case violation:
			err = cause.error
		default:
			err = fmt.Errorf("at %v: panic: %v\n%s", w.now, cause, debug.Stack())
		}
	}()
	for _, h := range w.holders {
		w.after(w.upTo(TickEvery), h.start)
	}
	w.after(0, w.load)
	w.after(w.upTo(time.Second), w.fault)
	w.runFor(faultsLast)

	w.note("calm")
	w.calm, w.loss, w.lateness, w.doubling, w.slowness = true, 0, 0, 0, 0
	w.heal()
	for w.unsettled() != "" {
		if w.runFor(TickEvery); w.now > faultsLast+healWithin {
			w.fail(errStuck, "%s", w.unsettled())
		}
	}
	w.checkCopies()
	return nil
}

func (w *world) runFor(d time.Duration) {
	end := w.now + d
	for w.events[0].at < end {
		e := heap.Pop(&w.events).(*event)
		w.now = e.at
		e.run()
	}
	w.now = end
}

// unsettled says why the history cannot end yet.
func (w *world) unsettled() string {
	leader := w.leader()
	if leader == nil {
		return "there is no leader"
	}
	if len(w.open) > 0 {
		return fmt.Sprintf("%v have no answer", w.open)
	}
	status, want := leader.replica.Status(leader.clock()), w.members()
	if len(status.Members) != len(want) || slices.ContainsFunc(want, func(m Member) bool { return !slices.Contains(status.Members, m) }) {
		return fmt.Sprintf("the members are %v, not %v", status.Members, want)
	}
	for _, h := range w.holders {
		var want Position
		if slices.Contains(w.target, h) {
			want = status.Last
		}
		if got := h.disk().state.Applied; got != want {
			return fmt.Sprintf("%d has applied %v, not %v", h.id, got, want)
		}
	}
	return ""
}

// leader returns the holder that serves under the highest term, or nil.
func (w *world) leader() (leader *simHolder) {
	for _, h := range w.holders {
		if h.serving != nil && (leader == nil || h.serving.term > leader.serving.term) {
			leader = h
		}
	}
	return leader
}

func (w *world) members() (members []Member) {
	for _, h := range w.target {
		members = append(members, Member{ID: h.id, Name: string(rune('a' + h.place))})
	}
	return members
}

func (w *world) chooseTarget() {
	copies := pick(w, 3, 3, 3, 3, 3, 3, 1, 5)
	if w.staysCopied {
		copies = max(copies, 3)
	}
	w.target = nil
	for _, i := range w.rand.Perm(simulatedHolders)[:copies] {
		w.target = append(w.target, w.holders[i])
	}
}

// carry takes something from one holder to another, never or once or twice, and in no order.
func (w *world) carry(from *simHolder, to uint64, deliver func(*simHolder)) {
	i := slices.IndexFunc(w.holders, func(h *simHolder) bool { return h.id == to })
	if i < 0 || w.cut[from.place][i] || w.chance(w.loss) {
		w.tally["lost envelopes"]++
		return
	}
	receiver := w.holders[i]
	arrive := func() {
		if receiver.id == to {
			receiver.input(func() { deliver(receiver) })
		}
	}
	delay := w.upTo(5 * time.Millisecond)
	if w.chance(w.lateness) {
		w.tally["late envelopes"]++
		delay = w.upTo(pick(w, 200*time.Millisecond, 3*time.Second))
	}
	if w.after(delay, arrive); w.chance(w.doubling) {
		w.tally["doubled envelopes"]++
		w.after(w.upTo(pick(w, 10*time.Millisecond, 3*time.Second)), arrive)
	}
}

func (w *world) heal() { clear(w.cut[:]) }

// fault causes one fault, and plans the next. Half of them strike the leader.
func (w *world) fault() {
	if w.calm {
		return
	}
	w.after(w.upTo(pick(w, 100*time.Millisecond, time.Second, 1500*time.Millisecond)), w.fault)
	victim, leader := pick(w, w.holders...), w.leader()
	if leader != nil && w.chance(0.5) {
		victim = leader
	}
	switch n := w.rand.IntN(20); {
	case n < 3:
		victim.crash(w.upTo(pick(w, 20*time.Millisecond, 2*time.Second)))
	case n < 4:
		for _, h := range w.holders {
			h.crash(w.upTo(500 * time.Millisecond))
		}
	case n < 6:
		victim.pause(w.upTo(3 * time.Second))
	case n < 10:
		w.partition(victim)
	case n < 12:
		w.note("the network heals")
		w.heal()
	case n < 17:
		w.tally["changes of holders"]++
		w.chooseTarget()
		w.note("the target is %v", w.members())
	case n < 19:
		victim.handOver()
	case w.mayLoseDisk:
		w.mayLoseDisk = false
		victim.loseDisk()
	}
}

// partition cuts a holder off, in one direction or both, alone or with another, or cuts links at random.
func (w *world) partition(victim *simHolder) {
	w.tally["partitions"]++
	w.heal()
	companion, kind := pick(w, w.holders...).place, w.rand.IntN(6)
	for from := range w.cut {
		for to := range w.cut {
			out, in := from == victim.place, to == victim.place
			switch kind {
			case 0:
				w.cut[from][to] = out
			case 1:
				w.cut[from][to] = in
			case 2:
				w.cut[from][to] = (out || from == companion) != (in || to == companion)
			case 3:
				w.cut[from][to] = w.chance(0.3)
			default:
				w.cut[from][to] = out || in
			}
		}
	}
	w.note("cut: %v", w.cut)
}
