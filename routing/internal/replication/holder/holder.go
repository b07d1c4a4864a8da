// Package holder runs this agent's copies of the shards. It gives the logic of
// package shard a clock, the store and the network, on one goroutine, so that all
// shards share each sync and each write to another agent. It knows records, and
// nothing of mailboxes.
package holder

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/replication/link"
	"github.com/lyra-mq/lyra/routing/internal/shard"
)

// Peers is the other holders, by member ID. Its methods must not block, except DialSnapshot.
type Peers interface {
	// Links returns the links to a member: one for small and urgent frames, and
	// one for entries. Either is nil while it is down.
	Links(member uint64) (control, data *link.Conn)
	DialSnapshot(member uint64) (*link.Conn, error)
	// IsFull reports whether a member has said that it is below its disk floor.
	IsFull(member uint64) bool
	IsStopping(member uint64) bool
}

// Generation counts a shard's recoveries. Copies of different generations never
// meet, also if two recoveries at once have chosen one Number and different Seeds.
type Generation struct {
	Number uint64 `json:"number,omitempty"`
	// Seed is the member from whose copy the generation began.
	Seed uint64 `json:"seed,omitempty"`
}

// Config is what a Holder needs. Its functions are called on the holder's goroutine, and must not block.
type Config struct {
	Store *store.Store
	Log   *slog.Logger
	Self  shard.Member
	Peers Peers
	// Founders returns a shard's first members.
	Founders    func(store.Shard) []shard.Member
	Generations [store.Shards]Generation
	Counters    *Counters

	// Lead is called when this agent begins to lead a shard.
	Lead func(*Log)
	// Changed is called when a leadership begins or ends, and when the disk fills or has room again.
	Changed func()
	// Ticked is called every shard.TickEvery, once Views is up to date.
	Ticked func()
	// RolledBack says that this member has forgotten what it had confirmed. The Holder
	// takes no further part in any shard, and must be replaced.
	RolledBack func()
}

// Counters are totals since the agent started.
type Counters struct {
	// Elections counts those that this agent has won.
	Elections                            atomic.Uint64
	SnapshotBytesSent, SnapshotBytesRead atomic.Uint64
	// Synced is the number of the store's last commit that held a log's entries or a vote.
	Synced atomic.Uint64
}

// Holder is this agent's part in the shards, under one member ID. It is safe for concurrent use.
type Holder struct {
	config  Config
	store   *store.Store
	started time.Time

	mu     sync.Mutex
	events []func()
	closed bool
	wake   chan struct{}
	ended  chan struct{}
	// waiting is about the bytes of the messages among events.
	waiting atomic.Int64

	views     atomic.Pointer[[]View]
	full      atomic.Bool
	snapshots snapshots
	// halted is set once the disk has failed, or is known to have gone back in time.
	// From then on nothing is sent or applied, since memory may be ahead of the disk.
	halted atomic.Bool

	// The rest belongs to the goroutine.
	now       shard.Time
	copies    [store.Shards]*shardCopy
	dirty     []*shardCopy
	batch     *store.Batch
	writers   []*shardCopy // one for each write in batch
	unflushed []*link.Conn
	changed   bool
	fullUntil shard.Time
}

// Start loads the copies, and founds those that this member is to begin with.
func Start(config Config) (*Holder, error) {
	h := &Holder{config: config, store: config.Store, started: time.Now(), wake: make(chan struct{}, 1), ended: make(chan struct{})}
	h.snapshots.stopped, h.snapshots.cancel = context.WithCancel(context.Background())
	for s := range store.Shard(store.Shards) {
		if err := h.open(s, config.Generations[s]); err != nil {
			return nil, err
		}
	}
	// A founder makes no promise at its start, so no crash may let it found a shard again.
	if err := h.store.Sync(h.store.NewBatch()); err != nil {
		return nil, err
	}
	h.publish()
	go h.run()
	return h, nil
}

// Close ends every leadership at once, and returns when nothing more will be written.
func (h *Holder) Close() {
	h.mu.Lock()
	h.closed = true
	h.mu.Unlock()
	h.signal()
	<-h.ended
	h.snapshots.stop()
	_ = h.store.Sync(nil) // a store that has failed has said so
}

func (h *Holder) clock() shard.Time { return time.Since(h.started) }

func (h *Holder) signal() {
	select {
	case h.wake <- struct{}{}:
	default:
	}
}

// post has a function run on the goroutine, unless the holder is closed.
func (h *Holder) post(event func()) bool {
	defer h.signal()
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.closed {
		h.events = append(h.events, event)
	}
	return !h.closed
}

// maxEvents is the number of waiting events at which enqueue drops one, as when the goroutine waits for a disk that hangs.
const maxEvents = 1024

// enqueue is post for news that will come again. It does not wake the goroutine:
// the function runs before any that is posted later, and before the next tick.
func (h *Holder) enqueue(event func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.closed && len(h.events) < maxEvents {
		h.events = append(h.events, event)
	}
}

// call is post, and waits.
func (h *Holder) call(event func()) bool {
	done := make(chan struct{})
	posted := h.post(func() {
		defer close(done)
		event()
	})
	if posted {
		<-done
	}
	return posted
}

func (h *Holder) run() {
	defer close(h.ended)
	ticks := time.NewTicker(shard.TickEvery)
	defer ticks.Stop()
	var events []func()
	for closed := false; !closed; clear(events) {
		ticked := false
		select {
		case <-h.wake:
		case <-ticks.C:
			ticked = true
		}
		h.mu.Lock()
		events, h.events, closed = h.events, events[:0], h.closed
		h.mu.Unlock()
		// The clock is read after the events have arrived, so a promise to a leader never starts early.
		h.now = h.clock()
		for _, event := range events {
			event()
		}
		if ticked {
			h.tick()
		}
		if h.flush(); h.halted.Load() {
			h.closeCopies()
		}
		if ticked || h.changed {
			h.publish()
		}
		if ticked {
			h.config.Ticked()
		}
	}
	h.closeCopies()
}

func (h *Holder) closeCopies() {
	for _, c := range h.copies {
		c.close()
	}
}

func (h *Holder) tick() {
	h.hasRoom(0)
	for _, c := range h.copies {
		c.tick()
	}
}

// hasRoom asks the store for room. A refusal stands for a second, so that the
// other holders hear of it and small writes do not make it flap.
func (h *Holder) hasRoom(bytes int) bool {
	if now, _ := h.store.Now(); h.store.CheckRoom(now, bytes) != nil {
		h.fullUntil = h.now + time.Second
	}
	full := h.now < h.fullUntil
	h.changed = h.full.Swap(full) != full || h.changed
	return !full
}

// IsFull reports whether this agent is below its disk floor.
func (h *Holder) IsFull() bool { return h.full.Load() }

// flush lets every replica that has had input act on it.
func (h *Holder) flush() {
	for _, c := range h.dirty {
		if c.dirty = false; c.replica != nil {
			c.replica.Flush(h.now)
		}
	}
	h.dirty = h.dirty[:0]
	for _, conn := range h.unflushed {
		conn.Flush()
	}
	h.unflushed = h.unflushed[:0]
	h.commit()
}

// commit hands the writes that have gathered to the store's group commit.
func (h *Holder) commit() {
	if h.batch == nil {
		return
	}
	writers := h.writers
	h.store.Commit(h.batch, func(err error) {
		if err != nil {
			h.halted.Store(true)
			return
		}
		h.config.Counters.Synced.Store(h.store.Commits())
		h.post(func() {
			for _, c := range writers {
				if c.replica != nil {
					c.touch().Synced()
				}
			}
		})
	})
	h.batch, h.writers = nil, nil
}

// sync commits a batch after all that has gathered, and waits.
func (h *Holder) sync(b *store.Batch) error {
	h.commit()
	return h.store.Sync(b)
}

// must stops the agent after an error of the store's. A holder cannot go on without its disk.
func (h *Holder) must(err error) {
	if err != nil {
		h.halted.Store(true)
		h.store.Fail(err)
	}
}
