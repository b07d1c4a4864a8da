package mailbox

import "time"

// State is the state machine of one mailbox. It knows messages by their
// sequence numbers; their contents stay with the caller.
//
// The caller's part is to call Advance before each request, to write what
// Admit and Changes return in the order returned, to call Reveal once admitted
// messages are synced, and to deliver what Dispatch returns. To keep a long
// backlog out of memory, see SetWindow.
type State struct {
	settings Settings
	index    index
	runs     runs
	nextSeq  uint64
	counts   [statuses]int
	bytes    int64
	totals   Totals
	changes  Changes

	// Ready messages are in one of two places. A FIFO backlog needs only the
	// cursor, which walks the index; the queue takes all that is out of that order.
	cursor uint64
	queue  heap

	delays heap
	// histories has an item for each message that has come back from a delivery.
	histories map[uint64]history
	// retained is the sequence number that retention checks next. A message
	// before it is overdue, and is removed as soon as its lease ends.
	retained uint64

	leases      leases
	waiters     waiters
	deadLetters deadLetters
	bodies      bodySet
	groups      groups
	keyedPuts   keyedPuts

	// An unused mailbox is due for deletion DeleteWhenUnused after lastUsed,
	// but not before keptUntil, which the next waiter clears, nor before awaitedUntil.
	lastUsed, keptUntil, awaitedUntil Time
}

// Stored is what the disk holds about a message beside its contents. It is written once.
type Stored struct {
	Seq  uint64
	Key  int64
	At   Time
	Due  Time
	Size uint32
	// Group is the message's, and is here because it decides when the message is ready.
	Group string
}

// Mark is what has happened to a message since its put. Each replaces the last.
type Mark struct {
	Seq        uint64
	Deliveries uint32
	// Due is the end of the latest nack's delay, or 0.
	Due Time
	// Deadline is the end of the current lease, or 0.
	Deadline Time
	// Token names the lease that Deadline ends.
	Token uint64
	// FirstDelivered is when the first delivery began, or 0.
	FirstDelivered Time
	// Interrupted says that the latest lease ended with its holder.
	Interrupted bool
	// Reason says how the latest delivery failed, if that is known.
	Reason string
}

// Removal is a message whose records must be deleted.
type Removal struct {
	Seq    uint64
	Size   uint32
	Marked bool
}

// Changes is what must be written, in the order of its fields.
type Changes struct {
	Marks    []Mark
	Removals []Removal
	// Cleared stands for the removal of every message and run, when they are many.
	Cleared bool
	Runs    []RunChange
	// Forgotten and Remembered are the puts whose idempotency keys have expired, and are new.
	Forgotten, Remembered []KeyedPut
	// GroupPauses is how often these changes have paused a group: see State.ResumeGroups.
	GroupPauses int
}

// Empty reports whether there is nothing to write.
func (c Changes) Empty() bool {
	return len(c.Marks)+len(c.Removals)+len(c.Runs)+len(c.Forgotten)+len(c.Remembered) == 0 && !c.Cleared
}

// NewState returns an empty mailbox. See SeedTokens.
func NewState(now Time, settings Settings) *State {
	return &State{settings: settings, nextSeq: 1, lastUsed: now}
}

// Restore adds a message from the disk, with its Mark if it has one.
// Messages must come in order of arrival.
func (s *State) Restore(now Time, m Stored, mark *Mark) {
	e := s.add(m)
	if mark == nil {
		s.place(now, e, m.Due)
		return
	}
	e.marked, e.deliveries = true, mark.Deliveries
	s.histories = set(s.histories, m.Seq, history{mark.Due, mark.FirstDelivered, mark.Interrupted})
	if mark.Deadline != 0 {
		s.startLease(e, lease{deadline: mark.Deadline, wake: mark.Deadline, token: mark.Token, saved: true})
		return
	}
	s.noteReason(e, mark.Reason)
	s.requeue(now, e, mark.Due)
}

// SkipTo makes sure that no later message gets a sequence number below seq.
func (s *State) SkipTo(seq uint64) { s.nextSeq = max(s.nextSeq, seq) }

// Configure replaces the settings. Leases keep their deadlines. If it turns
// Dedup on, the caller must pass every body to Remember.
func (s *State) Configure(now Time, settings Settings) {
	if s.settings.DeleteWhenUnused == nil {
		s.lastUsed = now
	}
	if s.settings.Dedup && !settings.Dedup {
		s.runs.examined = 0 // Dedup has kept all messages in memory.
	}
	s.settings = settings
	s.retained = 0
	if !settings.Dedup {
		s.bodies = bodySet{}
	}
	s.reviewExhausted(now)
}

// Changes returns what must be written since the last call. Its slices are
// good until the State next changes.
func (s *State) Changes() Changes {
	changes := s.changes
	s.changes = Changes{Marks: shrink(changes.Marks[:0]), Removals: shrink(changes.Removals[:0])}
	return changes
}

// Keep puts off the deletion of an unused mailbox for at least d, or until it is used.
func (s *State) Keep(now Time, d time.Duration) { s.keptUntil = max(s.keptUntil, now.Add(d)) }

// KeepForAbsent is Keep for a client that has been cut off. A waiter does not end it, since that may be another client.
func (s *State) KeepForAbsent(now Time, d time.Duration) {
	s.awaitedUntil = max(s.awaitedUntil, now.Add(d))
}

// Unused reports whether DeleteWhenUnused now asks for the mailbox to go.
func (s *State) Unused(now Time) bool { return s.deletionTime() <= now }

func (s *State) deletionTime() Time {
	if s.settings.DeleteWhenUnused == nil || s.waiters.count > 0 || s.counts[leased] > 0 {
		return Never
	}
	return max(s.lastUsed.Add(*s.settings.DeleteWhenUnused), s.keptUntil, s.awaitedUntil)
}

func (s *State) add(m Stored) *entry {
	s.SkipTo(m.Seq + 1)
	s.counts[unsynced]++
	s.bytes += int64(m.Size)
	if m.Group != "" && !s.settings.Transit {
		s.groups.join(m.Seq, m.Group)
	}
	return s.index.add(m.Seq, entry{key: m.Key, at: m.At, size: m.Size, status: unsynced})
}

func (s *State) setStatus(e *entry, to status) {
	s.counts[e.status]--
	s.counts[to]++
	e.status = to
}

// place makes a message ready, or delayed until due.
func (s *State) place(now Time, e *entry, due Time) {
	switch g := s.groups.bySeq[e.seq()]; {
	case g != nil:
		s.placeInGroup(now, g, e, due)
	case due > now:
		s.delay(e, due)
	case e.key == 0 && e.seq() >= s.cursor:
		s.setStatus(e, fresh)
	default:
		s.enqueue(e)
	}
}

func (s *State) delay(e *entry, due Time) {
	s.setStatus(e, delayed)
	s.delays.push(ranked{int64(due), e.seq()})
}

func (s *State) enqueue(e *entry) {
	s.setStatus(e, queued)
	s.queue.push(ranked{e.key, e.seq()})
	s.queue.prune(s.counts[queued], s.isQueued)
}

// head returns the ready message that is next in order. It is nil if there is
// none, or if that is in a run.
func (s *State) head() *entry {
	first := s.firstFresh()
	if item, ok := s.queue.top(s.isQueued); ok && (s.counts[fresh] == 0 || item.before(ranked{0, s.cursor})) {
		return s.index.find(item.seq)
	}
	return first
}

// firstFresh moves the cursor to the first fresh message, and returns it. It is
// nil if there is none, or if that is in a run.
func (s *State) firstFresh() *entry {
	if s.counts[fresh] == 0 {
		return nil
	}
	firstRun := s.runs.start()
	for e := range s.index.from(s.cursor) {
		if e.seq() > firstRun {
			break
		}
		if e.status == fresh {
			s.cursor = e.seq()
			return e
		}
	}
	s.cursor = firstRun
	return nil
}

func (s *State) has(seq uint64, want status) bool {
	e := s.index.find(seq)
	return e != nil && e.status == want
}

func (s *State) isQueued(item ranked) bool { return s.has(item.seq, queued) }

func (s *State) isDelayed(item ranked) bool { return s.has(item.seq, delayed) }

// remove makes a message gone, from any status.
func (s *State) remove(now Time, e *entry) {
	seq := e.seq()
	if e.status == leased {
		s.endLease(now, seq)
	}
	s.changes.Removals = append(s.changes.Removals, Removal{seq, e.size, e.marked})
	s.counts[e.status]--
	s.bytes -= int64(e.size)
	s.histories = unset(s.histories, seq)
	s.deadLetters.reasons = unset(s.deadLetters.reasons, seq)
	s.bodies.forget(seq)
	s.index.remove(seq)
	s.leaveGroup(seq)
	s.queue.prune(s.counts[queued], s.isQueued)
	s.delays.prune(s.counts[delayed], s.isDelayed)
}

// clearFrom is the number of messages at which one range deletion beats a
// deletion for each. Range deletions slow the store's reads while they are new.
const clearFrom = 256

// Purge removes every message, leased ones too, and returns how many there were.
// Idempotency keys stay.
func (s *State) Purge(now Time) int {
	n := s.total()
	if n < clearFrom && len(s.runs.all) == 0 {
		for e := s.index.first(0); e != nil; e = s.index.first(0) {
			s.remove(now, e)
		}
		return n
	}
	for seq := range s.leases.bySeq {
		s.endLease(now, seq)
	}
	s.index, s.counts, s.bytes = index{}, [statuses]int{}, 0
	s.queue, s.delays, s.deadLetters.queue, s.deadLetters.reasons = nil, nil, nil, nil
	s.histories, s.bodies, s.groups = nil, bodySet{}, groups{paused: s.groups.paused}
	s.runs = runs{window: s.runs.window}
	s.changes.Cleared, s.changes.Runs = true, nil
	return n
}

// RemoveThrough removes every message up to and including a sequence number.
// It is how the one reader of a transit mailbox, which needs no leases, acks.
func (s *State) RemoveThrough(now Time, seq uint64) {
	seq = min(seq, s.runs.start())
	for e := s.index.first(0); e != nil && e.seq() <= seq; e = s.index.first(0) {
		s.totals.Acks++
		s.remove(now, e)
	}
}

func (s *State) total() (n int) {
	for _, count := range s.counts {
		n += count
	}
	return n
}

// set and unset keep a map nil while it is empty: Go's maps never shrink, and
// most mailboxes are idle.
func set[K comparable, V any](m map[K]V, key K, value V) map[K]V {
	if m == nil {
		m = make(map[K]V)
	}
	m[key] = value
	return m
}

func unset[K comparable, V any](m map[K]V, key K) map[K]V {
	delete(m, key)
	if len(m) == 0 {
		return nil
	}
	return m
}
