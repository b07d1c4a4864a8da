package shard

import (
	"errors"
	"fmt"
	"io"
	"log"
	"slices"
	"time"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
)

// disk is all that a holder stores, at one moment. A copy of the value is a copy of the disk.
type disk struct {
	vote    Vote
	state   State
	log     []*pb.Entry // after state.Truncated
	records records
}

// simHolder is a Host. Like a real one it batches its inputs, applies without a
// sync, and lets an Apply overtake the Writes that wait for the next commit.
type simHolder struct {
	w     *world
	place int
	id    uint64

	// The clock has a zero and a rate of its own.
	zero time.Duration
	rate float64

	// versions is the disk as of its last sync, and after each later change. A crash leaves any one of them.
	versions []disk
	queued   []Write
	syncing  bool
	founded  bool
	// A damaged holder cannot read its log. A full one drops entries, as a real one does.
	damaged, full bool
	// These are added to the time that each of its snapshots is on its way, and that each of its syncs takes.
	snapshotsTake, syncsTake time.Duration

	// replica is nil while the holder is down. Events for an earlier one are dropped.
	replica     *Replica
	pausedUntil time.Duration
	flushing    bool
	sending     int
	incoming    *records
	serving     *service
}

func newSimHolder(w *world, place int) *simHolder {
	w.lastID++
	return &simHolder{w: w, place: place, id: w.lastID, zero: w.upTo(time.Hour), rate: pick(w, 0.95, 1, 1.05), versions: []disk{{}}}
}

func (h *simHolder) clock() Time {
	now := h.w.now
	if h.w.defect == stoppedClock {
		now = max(now, h.pausedUntil)
	}
	return h.zero + Time(float64(now)*h.rate)
}

func (h *simHolder) disk() disk { return h.versions[len(h.versions)-1] }

func (h *simHolder) found(members []Member) {
	h.versions, h.founded = []disk{{state: Founding(members)}}, true
}

// quietLogger formats nothing but the library's panics.
type quietLogger struct{ *raft.DefaultLogger }

func (quietLogger) Infof(string, ...any)    {}
func (quietLogger) Warningf(string, ...any) {}

var quiet = quietLogger{&raft.DefaultLogger{Logger: log.New(io.Discard, "", 0)}}

func (h *simHolder) start() {
	if h.replica != nil {
		return
	}
	w, d := h.w, h.disk()
	w.note("%d starts from %+v, %+v and %d entries", h.id, d.vote, d.state, len(d.log))
	saved := Saved{State: d.state, Vote: d.vote}
	for _, e := range d.log {
		saved.Log = append(saved.Log, EntryInfo{e.GetTerm(), SizeOf(len(e.GetData()))})
	}
	replica, err := New(h.clock(), Config{ID: h.id, Host: h, Saved: saved, Founded: h.founded, Rand: w.rand, Logger: quiet})
	if err != nil {
		w.fail(errContract, "%v", err)
	}
	// Logs this short make snapshots, and reads of the disk, common.
	entries := func(choices ...int) int { return pick(w, choices...) * SizeOf(2) }
	replica.retention = retention{busy: entries(1, 4, 100), idle: entries(1), absent: entries(4, 20), active: entries(20, 100), cached: entries(0, 10)}
	h.replica, h.founded = replica, false
	h.later(w.upTo(TickEvery), h.tick)
}

func (h *simHolder) stop() {
	h.replica, h.serving, h.queued, h.syncing, h.flushing, h.sending = nil, nil, nil, false, false, 0
}

// input gives the replica something to take in, once the holder is not paused. The Flush may wait for more.
func (h *simHolder) input(take func()) {
	w := h.w
	switch {
	case h.replica == nil:
		return
	case w.now < h.pausedUntil:
		h.later(h.pausedUntil-w.now+w.upTo(time.Millisecond), take)
		return
	}
	if take(); h.flushing {
		return
	}
	if h.flushing = w.chance(0.2); h.flushing {
		h.later(w.upTo(4*time.Millisecond), func() { h.flushing = false })
	} else {
		h.replica.Flush(h.clock())
	}
}

// later is input after a while, unless the replica has been replaced by then.
func (h *simHolder) later(d time.Duration, take func()) {
	replica := h.replica
	h.w.after(d, func() {
		if h.replica == replica {
			h.input(take)
		}
	})
}

func (h *simHolder) tick() {
	w := h.w
	h.later(time.Duration(float64(TickEvery)/h.rate), h.tick)
	if w.chance(0.5) { // so that holders disagree on the target for a while
		h.replica.SetTarget(w.members())
	}
	h.replica.Tick(h.clock())
	if h.serving != nil && w.chance(0.3) {
		status := h.replica.Status(h.clock())
		for _, other := range w.holders {
			if _, member := status.Member(other.id); !member && other.disk().state.Applied.Index > 0 {
				w.carry(h, other.id, func(to *simHolder) { to.learn(status) })
			}
		}
	}
}

// learn erases the copy if a leader's status allows that.
func (h *simHolder) learn(leader Status) {
	h.replica.Flush(h.clock())
	if vote, obsolete := h.replica.Obsolete(leader); obsolete {
		h.w.tally["erased copies"]++
		h.replica.Close()
		h.stop()
		h.versions = []disk{{vote: vote}}
		h.start()
	}
}

func (h *simHolder) crash(downFor time.Duration) {
	w, kept := h.w, h.w.rand.IntN(len(h.versions))
	if h.replica == nil {
		return
	}
	w.note("%d crashes", h.id)
	w.tally["crashes"]++
	w.tally["writes lost in a crash"] += len(h.versions) - 1 - kept + len(h.queued)
	d := h.versions[kept]
	d.log = slices.Clip(d.log)
	h.versions, h.pausedUntil = []disk{d}, 0
	h.stop()
	w.after(downFor, h.start)
}

// loseDisk brings the holder back empty, and so under a new ID.
func (h *simHolder) loseDisk() {
	h.crash(h.w.upTo(time.Second))
	h.w.note("%d loses its disk", h.id)
	h.w.tally["lost disks"]++
	h.w.lastID++
	h.id, h.versions, h.founded = h.w.lastID, []disk{{}}, false
}

func (h *simHolder) pause(d time.Duration) {
	w := h.w
	if h.replica == nil || w.now < h.pausedUntil {
		return
	}
	w.note("%d pauses for %v", h.id, d)
	w.tally["pauses"]++
	if h.pausedUntil = w.now + d; w.defect == stoppedClock {
		h.zero -= Time(float64(d) * h.rate)
	}
}

func (h *simHolder) handOver() {
	h.input(func() {
		if h.serving != nil {
			h.w.tally["handovers"]++
			h.replica.HandOver(h.clock(), h.replica.Successor(h.clock(), func(uint64) bool { return h.w.chance(0.8) }))
		}
	})
}

func (h *simHolder) Send(m *pb.Message) {
	m.Entries = slices.Clip(m.GetEntries()) // the receiver may append to them
	h.w.carry(h, m.GetTo(), func(to *simHolder) { to.receive(m) })
}

func (h *simHolder) receive(m *pb.Message) {
	if h.full && len(m.GetEntries()) > 0 {
		return
	}
	if *trace {
		h.w.note("%s", raft.DescribeMessage(m, func(data []byte) string { return fmt.Sprintf("%x", data) }))
	}
	// The library refuses answers from those who are no members. All else that members send is sound.
	if err := h.replica.Receive(h.clock(), m); err != nil && !errors.Is(err, raft.ErrStepPeerNotFound) {
		h.w.fail(errContract, "%d refuses %v: %v", h.id, m, err)
	}
}

func (h *simHolder) Write(w Write) {
	if h.queued = append(h.queued, w); !h.syncing {
		h.syncing = true
		h.later(h.w.upTo(time.Millisecond), h.commit)
	}
}

// commit writes what is queued, and syncs it.
func (h *simHolder) commit() {
	w, writes := h.w, h.queued
	h.queued = nil
	h.store(writes)
	took := w.upTo(5 * time.Millisecond)
	if w.chance(w.slowness) {
		took = w.upTo(pick(w, 100*time.Millisecond, time.Second))
	}
	h.later(h.syncsTake+took, func() {
		if w.defect != noSync {
			h.sync()
		}
		for _, write := range writes {
			h.replica.Synced()
			if w.defect == noMajority && h.serving != nil {
				w.confirmEntries(write.Entries)
			}
		}
		if h.syncing = len(h.queued) > 0; h.syncing {
			h.commit()
		}
	})
}

func (h *simHolder) sync() { h.versions = append(h.versions[:0], h.disk()) }

func (h *simHolder) store(writes []Write) {
	for _, write := range writes {
		d := h.disk()
		if write.Vote == (Vote{}) {
			continue // InstallSnapshot has stored it
		}
		if d.vote = write.Vote; len(write.Entries) > 0 {
			kept := int(write.Entries[0].GetIndex() - d.state.Truncated.Index - 1)
			if kept < 0 || kept > len(d.log) || write.Stale != max(len(d.log)-kept-len(write.Entries), 0) {
				h.w.fail(errContract, "%d writes %v to a log of %d entries after %v", h.id, write, len(d.log), d.state.Truncated)
			}
			if kept < len(d.log) {
				h.w.tally["overwritten entries"] += len(d.log) - kept
				d.log = slices.Clip(d.log[:kept])
			}
			d.log = append(d.log, write.Entries...)
		}
		h.versions = append(h.versions, d)
	}
}

func (h *simHolder) ReadLog(low, high uint64) ([]*pb.Entry, error) {
	if h.damaged {
		return nil, errors.New("damaged")
	}
	h.w.tally["reads of the log"]++
	d := h.disk()
	first := d.state.Truncated.Index + 1
	return slices.Clone(d.log[low-first : high-first]), nil
}

func (h *simHolder) Apply(proposals [][]byte, state State) {
	d := h.disk()
	if last := d.state.Truncated.Index + uint64(len(d.log)); state.Applied.Index > last || state.Applied.Index < d.state.Applied.Index {
		h.w.fail(errContract, "%d applies %v after %v, with a log that ends at %d", h.id, state.Applied, d.state.Applied, last)
	}
	for _, data := range proposals {
		h.w.apply(&d.records, parseOperation(data))
	}
	d.log, d.state = d.log[state.Truncated.Index-d.state.Truncated.Index:], state
	h.versions = append(h.versions, d)
}

func (h *simHolder) CanSendSnapshot() bool { return h.sending < 2 }

func (h *simHolder) SendSnapshot(m *pb.Message) {
	w, sent, arrived := h.w, h.disk().records, false
	h.sending++
	h.later(h.snapshotsTake+w.upTo(pick(w, 10*time.Millisecond, 500*time.Millisecond)), func() {
		w.carry(h, m.GetTo(), func(to *simHolder) {
			to.incoming, arrived = &sent, true
			to.receive(m)
			to.replica.Flush(to.clock())
			to.incoming = nil
		})
		h.later(10*time.Millisecond, func() {
			h.sending--
			h.replica.SnapshotSent(h.clock(), m.GetTo(), arrived)
		})
	})
}

func (h *simHolder) InstallSnapshot(state State) {
	h.w.tally["snapshots"]++
	h.store(h.queued)
	clear(h.queued) // they stay in the queue for their calls of Synced
	h.versions = []disk{{vote: h.disk().vote, state: state, records: *h.incoming}}
}

func (h *simHolder) Lead(term uint64, lease *Lease) {
	w := h.w
	w.note("%d leads in term %d", h.id, term)
	w.tally["leaderships"]++
	for _, other := range w.holders {
		if s := other.serving; s != nil && (other == h || s.term == term || s.term < term && s.lease.Valid(other.clock())) {
			w.fail(errTwoLeaders, "%d in term %d, and %d in term %d", h.id, term, other.id, s.term)
		}
	}
	h.serving = &service{term: term, lease: lease, proposed: h.disk().records, revealed: h.disk().records.put}
}

func (h *simHolder) StopLeading() {
	if h.serving == nil || h.serving.lease.Valid(h.clock()) {
		h.w.fail(errContract, "%d stops leading twice, or keeps its lease", h.id)
	}
	h.serving = nil
}
