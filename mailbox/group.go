package mailbox

import "strings"

// group is the messages of a mailbox that share a Message.Group.
//
// Only one member at a time stands in State.queue: the earliest, if it is ready
// and no member is leased or has just ended. The other ready members have the status blocked and
// are in no line that a take looks at, so they cost other groups nothing.
type group struct {
	name    string
	members int
	leased  int
	// pauses counts the members whose end is not durable yet. A crash would bring
	// such a member back, after its successor if that had been delivered meanwhile.
	pauses int
	// pending has the members that are ready or delayed, by order of arrival.
	// One that is out of deliveries is not among them, and so blocks nothing.
	pending heap
	// offered is the member that was last put in State.queue, or 0.
	offered uint64
}

// groups is all groups of a mailbox. Both maps are nil while there are none.
type groups struct {
	byName map[string]*group
	bySeq  map[uint64]*group
	paused []*group // one for each pause, oldest first
}

func (gs *groups) join(seq uint64, name string) {
	g := gs.byName[name]
	if g == nil {
		g = &group{name: strings.Clone(name)} // The name may be a part of a whole request.
		gs.byName = set(gs.byName, g.name, g)
	}
	g.members++
	gs.bySeq = set(gs.bySeq, seq, g)
}

// pauseGroup holds back the group of a message that is about to end, if it has one. See ResumeGroups.
func (s *State) pauseGroup(seq uint64) {
	if g := s.groups.bySeq[seq]; g != nil {
		g.pauses++
		s.groups.paused = append(s.groups.paused, g)
		s.changes.GroupPauses++
	}
}

// ResumeGroups ends the oldest n pauses. Call it with Changes.GroupPauses, once those changes are durable.
func (s *State) ResumeGroups(n int) {
	for _, g := range s.groups.paused[:n] {
		g.pauses--
		s.offerNext(g)
	}
	clear(s.groups.paused[:n])
	if s.groups.paused = s.groups.paused[n:]; len(s.groups.paused) == 0 {
		s.groups.paused = nil
	}
}

// leaveGroup takes a message that has been removed out of its group, if it had one.
func (s *State) leaveGroup(seq uint64) {
	g := s.groups.bySeq[seq]
	if g == nil {
		return
	}
	s.groups.bySeq = unset(s.groups.bySeq, seq)
	if g.members--; g.members == 0 {
		s.groups.byName = unset(s.groups.byName, g.name)
		return
	}
	g.pending.prune(g.members, s.isPending)
	s.offerNext(g)
}

// placeInGroup is place for a member of a group.
func (s *State) placeInGroup(now Time, g *group, e *entry, due Time) {
	wasPending := e.status == delayed
	if due > now {
		s.delay(e, due)
	} else {
		s.setStatus(e, blocked)
	}
	if !wasPending {
		g.pending.push(ranked{seq: e.seq()})
		g.pending.prune(g.members, s.isPending)
	}
	s.offerNext(g)
}

func (s *State) isPending(item ranked) bool {
	e := s.index.find(item.seq)
	return e != nil && (e.ready() || e.status == delayed)
}

// nextInGroup returns the earliest pending member, or nil if there is none or it is delayed.
func (s *State) nextInGroup(g *group) *entry {
	if item, ok := g.pending.top(s.isPending); ok {
		if e := s.index.find(item.seq); e.ready() {
			return e
		}
	}
	return nil
}

// offerNext makes sure that State.queue has the member of a group that may be
// delivered now, and no other. It must follow each change to a member's status.
func (s *State) offerNext(g *group) {
	var next *entry
	if g.leased == 0 && g.pauses == 0 {
		next = s.nextInGroup(g)
	}
	if old := s.index.find(g.offered); old != nil && old != next && old.status == queued {
		s.setStatus(old, blocked)
	}
	if g.offered = 0; next == nil {
		return
	}
	if g.offered = next.seq(); next.status == blocked {
		s.enqueue(next)
	}
}
