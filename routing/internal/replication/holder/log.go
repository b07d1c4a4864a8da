package holder

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/shard"
)

const (
	// proposalBytes is the size at which a proposal takes no further batch.
	proposalBytes = 512 << 10
	// stalledAfter is how long commits may wait, with none answered, before puts are refused. Their
	// agents have given up on them by then, so nothing else bounds the memory of those that come next.
	stalledAfter = 10 * time.Second
)

// Epoch names one leadership of a shard. Later ones are higher.
type Epoch struct{ Generation, Term uint64 }

// After reports whether e is later than other.
func (e Epoch) After(other Epoch) bool {
	return e.Generation > other.Generation || e.Generation == other.Generation && e.Term > other.Term
}

// IsZero lets MessagePack leave an Epoch out of the requests that have none.
func (e Epoch) IsZero() bool { return e == Epoch{} }

// errDeposed is the outcome of whatever a leadership did not finish. A write may still take effect.
var errDeposed = mailbox.ErrUnavailable.With("the mailbox's leader has changed")

// Log is one leadership of a shard: the way to commit to it. It is safe for concurrent use.
type Log struct {
	holder *Holder
	copy   *shardCopy // only for the holder's goroutine, but for its shard
	epoch  Epoch
	lease  *shard.Lease
	offset mailbox.Time
	bytes  atomic.Int64
	// spareWithRoom is how many other voters with room there are, beyond those that a majority needs beside this one.
	spareWithRoom atomic.Int64
	done          chan struct{}

	mu         sync.Mutex
	waiting    []*proposal
	ended      bool
	confirming []confirmation
	// unanswered counts the proposals, and progress is when that count last fell or left 0.
	unanswered int
	progress   shard.Time
}

// proposal is the batches that gathered while the holder was busy.
type proposal struct {
	log    *Log
	data   []byte
	synced []func(error)
}

func (p *proposal) answer(err error) {
	l := p.log
	l.mu.Lock()
	l.unanswered, l.progress = l.unanswered-1, l.holder.clock()
	l.mu.Unlock()
	if err != nil {
		err = errDeposed
	}
	for _, synced := range p.synced {
		synced(err)
	}
}

// Shard returns the shard that is led.
func (l *Log) Shard() store.Shard { return l.copy.shard }

// Epoch returns the name of this leadership.
func (l *Log) Epoch() Epoch { return l.epoch }

// Done is closed when the leadership has ended.
func (l *Log) Done() <-chan struct{} { return l.done }

// Commit is store.Store.Commit for a shard: synced is called once a majority has
// synced the batch and this agent's store shows it. After one error all later commits fail too.
func (l *Log) Commit(b *store.Batch, synced func(error)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ended {
		if synced != nil {
			go synced(errDeposed) // the caller may hold a lock that synced needs
		}
		return
	}
	n := len(l.waiting)
	if n == 0 {
		l.holder.post(l.propose) // if the holder is closing, end answers
	}
	if n == 0 || len(l.waiting[n-1].data) >= proposalBytes {
		if l.unanswered++; l.unanswered == 1 {
			l.progress = l.holder.clock()
		}
		l.waiting = append(l.waiting, &proposal{log: l})
	}
	p := l.waiting[len(l.waiting)-1]
	if b != nil {
		if p.data == nil {
			p.data = make([]byte, headerLen, 2*headerLen+b.Len())
		}
		p.data = b.Encode(p.data)
	}
	if synced != nil {
		p.synced = append(p.synced, synced)
	}
}

func (l *Log) takeWaiting(end bool) []*proposal {
	l.mu.Lock()
	defer l.mu.Unlock()
	waiting := l.waiting
	l.waiting, l.ended = nil, l.ended || end
	return waiting
}

func (l *Log) propose() {
	for _, p := range l.takeWaiting(false) {
		if l.copy.log != l {
			p.answer(errDeposed)
			continue
		}
		if len(p.data) > headerLen {
			now, _ := l.Now()
			header{now, l.bytes.Load()}.put(p.data)
		} else {
			p.data = nil
		}
		l.copy.touch().Propose(l.epoch.Term, p.data, p.answer)
	}
}

func (l *Log) end() {
	close(l.done)
	for _, p := range l.takeWaiting(true) {
		p.answer(errDeposed)
	}
}

// Leased reports whether no other agent can have become leader yet, so that an
// answer from this one's memory is still true. If not, see Confirm.
func (l *Log) Leased() bool { return l.lease.Valid(l.holder.clock()) }

// confirmation is a call of Confirm that the holder has yet to see.
type confirmation struct {
	ctx  context.Context
	done func()
}

// Confirm calls done once a majority has shown that this agent still led at the time of the
// call. It is never called if that is not so, may not be once ctx has ended, and must not block.
func (l *Log) Confirm(ctx context.Context, done func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.confirming) == 0 {
		l.holder.post(l.confirm)
	}
	// Callers come and go while a disk that hangs holds the holder up.
	l.confirming = slices.DeleteFunc(l.confirming, func(c confirmation) bool { return c.ctx.Err() != nil })
	l.confirming = append(l.confirming, confirmation{ctx, done})
}

func (l *Log) confirm() {
	l.mu.Lock()
	confirming := l.confirming
	l.confirming = nil
	l.mu.Unlock()
	if l.copy.log != l {
		return
	}
	l.copy.touch().Confirm(l.holder.now, l.epoch.Term, func(err error) {
		if err != nil {
			return
		}
		for _, c := range confirming {
			c.done()
		}
	})
}

// HandOver passes the leadership to the best follower that has caught up. Without one, it ends it.
func (l *Log) HandOver() {
	l.holder.post(func() {
		if c := l.copy; c.log == l {
			c.touch().HandOver(l.holder.now, c.successor())
		}
	})
}

// successor prefers a follower that has room on its disk.
func (c *shardCopy) successor() uint64 {
	h := c.holder
	stays := func(id uint64) bool { return !h.config.Peers.IsStopping(id) }
	if id := c.replica.Successor(h.now, func(id uint64) bool { return stays(id) && !h.config.Peers.IsFull(id) }); id != 0 {
		return id
	}
	return c.replica.Successor(h.now, stays)
}

// Now reads the shard's clock and the wall clock together. The shard's clock goes
// on from its last leader's, whatever the two hosts' wall clocks say.
func (l *Log) Now() (mailbox.Time, time.Time) {
	now, wall := l.holder.store.Now()
	return now + l.offset, wall
}

// SetBytes says what the Size of the shard's messages is.
func (l *Log) SetBytes(bytes int64) { l.bytes.Store(bytes) }

func (l *Log) isStalled() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.unanswered > 0 && l.holder.clock()-l.progress > stalledAfter
}

// CheckRoom returns ErrDiskFull unless a majority has room for a put. A leader
// that alone lacks it goes on for the moment that it takes to hand over.
func (l *Log) CheckRoom(bytes int) error {
	if l.isStalled() { // With a single holder, no other can take over.
		return mailbox.ErrUnavailable.With("the disk of this mailbox's leader has synced nothing for %v", stalledAfter)
	}
	now, _ := l.holder.store.Now()
	own := l.holder.store.CheckRoom(now, bytes)
	if own != nil {
		l.holder.enqueue(func() { l.holder.hasRoom(bytes) })
		l.holder.signal()
	}
	switch spare := l.spareWithRoom.Load(); {
	case spare > 0 || spare == 0 && own == nil:
		return nil
	case own != nil:
		return own
	}
	return mailbox.ErrDiskFull.With("most holders of this mailbox are below -min-free-disk; takes and acks still work")
}

// noteRoom brings spareWithRoom up to date. A voter that cannot be reached counts
// against it only once some disk is full: until then that is no reason to refuse a put.
func (l *Log) noteRoom() {
	c, h := l.copy, l.holder
	others, quorum := c.othersWithRoom()
	spare := int64(others + 1 - quorum)
	if !h.IsFull() && !slices.ContainsFunc(c.state.Members, func(m shard.Member) bool { return h.config.Peers.IsFull(m.ID) }) {
		spare = max(spare, 0)
	}
	l.spareWithRoom.Store(spare)
}
