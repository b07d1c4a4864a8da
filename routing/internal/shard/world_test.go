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
	target, oldTarget []*simHolder
	// staysCopied is set if one disk will be lost. The history then always has three copies or more.
	staysCopied bool

	faults      []func(victim *simHolder)
	faultEvery  time.Duration
	leaderShare float64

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

// newCalmWorld returns holders without a shard, faults or load.
func newCalmWorld(seed uint64) *world {
	w := &world{rand: rand.New(rand.NewPCG(seed, 0)), tally: tally{}}
	for i := range simulatedHolders {
		w.holders = append(w.holders, newSimHolder(w, i))
	}
	return w
}

func newWorld(seed uint64, d defect) *world {
	w := newCalmWorld(seed)
	w.defect = d
	w.loss, w.lateness = pick(w, 0, 0, 0.02, 0.15), pick(w, 0, 0.02, 0.1)
	w.doubling, w.slowness = pick(w, 0, 0.05, 0.2), pick(w, 0, 0.02, 0.2)
	w.busy = pick(w, 1, 1, 0.05) // only in a quiet shard can a member that is cut off win an election
	w.chooseFaults()
	w.chooseTarget()
	return w
}

// begin founds the shard, and starts the holders and the clients.
func (w *world) begin() {
	for _, h := range w.target {
		h.found(w.members())
	}
	for _, h := range w.holders {
		w.after(w.upTo(TickEvery), h.start)
	}
	w.after(0, w.load)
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

// play returns the first thing that goes wrong in a history.
func (w *world) play(history func()) (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case violation:
			err = cause.error
		default:
			err = fmt.Errorf("at %v: panic: %v\n%s", w.now, cause, debug.Stack())
		}
	}()
	history()
	return nil
}

func (w *world) run() error { return w.play(w.faultsThenCalm) }

func (w *world) faultsThenCalm() {
	w.begin()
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

func (w *world) heal() {
	w.note("the network heals")
	clear(w.cut[:])
}

// chooseFaults gives the history a few kinds of fault, some more often than others. A
// rare combination is far likelier so than if every history had every kind.
func (w *world) chooseFaults() {
	kinds := []func(victim *simHolder){
		func(h *simHolder) { h.crash(w.upTo(20 * time.Millisecond)) },
		func(h *simHolder) { h.crash(w.upTo(2 * time.Second)) },
		func(*simHolder) { w.cutPower() },
		func(h *simHolder) { h.pause(w.upTo(3 * time.Second)) },
		w.partition, w.partition, w.partition,
		func(*simHolder) { w.heal() },
		w.changeTarget, w.changeTarget, w.changeTarget,
		(*simHolder).handOver,
	}
	for range 2 + w.rand.IntN(10) {
		w.faults = append(w.faults, pick(w, kinds...))
	}
	w.faultEvery, w.leaderShare = pick(w, 300*time.Millisecond, time.Second, 2*time.Second), pick(w, 0, 0.3, 0.7)
	if w.staysCopied = w.chance(0.3); w.staysCopied {
		w.after(w.upTo(faultsLast), pick(w, w.holders...).loseDisk)
	}
}

// fault causes one fault, and plans the next.
func (w *world) fault() {
	if w.calm {
		return
	}
	w.after(w.upTo(pick(w, 100*time.Millisecond, w.faultEvery, w.faultEvery)), w.fault)
	victim := pick(w, w.holders...)
	if leader := w.leader(); leader != nil && w.chance(w.leaderShare) {
		victim = leader
	}
	pick(w, w.faults...)(victim)
}

func (w *world) cutPower() {
	for _, h := range w.holders {
		h.crash(w.upTo(500 * time.Millisecond))
	}
}

// changeTarget often goes back to the last one, so that members are added again soon after their removal.
func (w *world) changeTarget(*simHolder) {
	w.tally["changes of holders"]++
	if w.target, w.oldTarget = w.oldTarget, w.target; w.target == nil || w.chance(0.5) {
		w.chooseTarget()
	}
	w.note("the target is %v", w.members())
}

// partition cuts a holder off, in one direction or both, alone or with another, or cuts single links.
func (w *world) partition(victim *simHolder) {
	w.tally["partitions"]++
	companion, kind := pick(w, w.holders...).place, w.rand.IntN(7)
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
			case 4:
				w.cut[from][to] = out && to == companion || in && from == companion
			default:
				w.cut[from][to] = out || in
			}
		}
	}
	w.note("cut: %v", w.cut)
}
