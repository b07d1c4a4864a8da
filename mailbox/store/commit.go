package store

import (
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/lyra-mq/lyra/mailbox"
)

const (
	// groupBytes ends a group early. Pebble gives a batch of over half a
	// memtable a memtable and a log file of its own.
	groupBytes = memTableBytes / 4
	// maxGatherDelay is the longest that Gather holds a commit back.
	maxGatherDelay = 20 * time.Millisecond
	// lazyCommitDelay is how long a batch that nobody waits for is held, so that it can share a sync.
	lazyCommitDelay = 5 * time.Millisecond
	// maxYields bounds letQueueGrow.
	maxYields = 4
)

// committer is the queue in front of the one goroutine that writes. Whatever
// gathers in it during one sync is the next group.
type committer struct {
	mu        sync.Mutex
	queue     []submission
	gathering *gathering
	refusal   error

	wake    chan struct{}
	later   *time.Timer // signals wake
	stopped chan struct{}
	number  atomic.Uint64 // of the last commit that is synced
	// inherited is what number was at the start.
	inherited uint64
}

type submission struct {
	batch  *Batch
	synced func(error)
}

// Commit queues a batch and returns at once. Batches reach the disk in the order
// of the calls. synced is called, in that order too, once the batch is durable;
// it must not block. With a nil batch, it is called once all earlier ones are.
// A batch without synced starts no sync of its own for a moment, which another
// caller would then have to wait out.
func (s *Store) Commit(b *Batch, synced func(error)) {
	c := &s.committer
	c.mu.Lock()
	refusal := c.refusal
	if refusal == nil {
		if c.queue = append(c.queue, submission{b, synced}); synced == nil && len(c.queue) == 1 {
			c.later.Reset(lazyCommitDelay)
		}
	}
	c.mu.Unlock()
	switch {
	case synced == nil:
	case refusal == nil:
		c.signal()
	default:
		// Not in the caller's goroutine, which may hold a lock that synced needs.
		go synced(refusal)
	}
}

// Sync commits a batch, or nothing, and waits.
func (s *Store) Sync(b *Batch) error {
	done := make(chan error, 1)
	s.Commit(b, func(err error) { done <- err })
	return <-done
}

type gathering struct {
	missing atomic.Int64 // one more than is missing, until the committer waits
	full    chan struct{}
}

func (g *gathering) arrive() {
	if g.missing.Add(-1) == 0 {
		close(g.full)
	}
}

// Gather holds the next commit back, briefly, until arrive has been called n
// times. It lets the copies of a fan-out share one sync.
func (s *Store) Gather(n int) (arrive func()) {
	c := &s.committer
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.gathering == nil {
		c.gathering = &gathering{full: make(chan struct{})}
		c.gathering.missing.Store(1)
	}
	c.gathering.missing.Add(int64(n))
	return c.gathering.arrive
}

func (c *committer) signal() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

func (c *committer) refuse(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.refusal == nil {
		c.refusal = err
	}
}

func (c *committer) stop() {
	c.refuse(mailbox.ErrUnavailable.With("the agent is stopping"))
	c.signal()
	<-c.stopped
}

func (c *committer) queued() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.queue)
}

// letQueueGrow lets the goroutines that can run go first, for as long as they add
// to the queue. That takes no time on an idle host, and saves syncs on a busy one.
func (c *committer) letQueueGrow() {
	for range maxYields {
		before := c.queued()
		if runtime.Gosched(); c.queued() == before {
			return
		}
	}
}

// next swaps the queue for an empty one, once any fan-out has arrived.
func (c *committer) next(empty []submission) (queue []submission, refusal error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if g := c.gathering; g != nil {
		c.gathering = nil
		c.mu.Unlock()
		g.arrive()
		select {
		case <-g.full:
		case <-time.After(maxGatherDelay):
		}
		c.mu.Lock()
	}
	c.later.Stop()
	queue, c.queue = c.queue, empty
	return queue, c.refusal
}

func (s *Store) startCommitter(lastCommit uint64) {
	c := &s.committer
	c.number.Store(lastCommit)
	c.inherited = lastCommit
	c.wake, c.stopped = make(chan struct{}, 1), make(chan struct{})
	c.later = time.AfterFunc(lazyCommitDelay, c.signal)
	go func() {
		defer close(c.stopped)
		var queue []submission
		for refusal := error(nil); refusal == nil; clear(queue) {
			if <-c.wake; len(queue) > 2 { // The last group says whether there are many clients.
				c.letQueueGrow()
			}
			queue, refusal = c.next(queue[:0])
			s.commitAll(queue, refusal)
		}
	}()
}

func (s *Store) commitAll(queue []submission, err error) {
	for len(queue) > 0 {
		group, n := merge(queue)
		if group != nil && err == nil {
			err = s.write(group)
		}
		for _, sub := range queue[:n] {
			if sub.synced != nil {
				sub.synced(err)
			}
		}
		queue = queue[n:]
		if group != nil && err == nil {
			group.release()
			s.sweeper.schedule(s)
			if err := s.writeSyncMarker(commitSlot, s.committer.number.Load(), 0); err != nil {
				s.Fail(err)
			}
		}
	}
}

// merge joins the batches of the first n submissions into one.
func merge(queue []submission) (group *Batch, n int) {
	for n, sub := range queue {
		switch {
		case sub.batch == nil:
		case group == nil:
			group = sub.batch
		case group.Len()+sub.batch.Len() > groupBytes:
			return group, n
		default:
			_ = group.writes.Apply(sub.batch.writes, nil)
			sub.batch.release()
		}
	}
	return group, len(queue)
}

func (s *Store) write(group *Batch) error {
	now, wall := s.Now()
	records := int(group.writes.Count())
	bytes, err := s.syncCommit(group, commitRecord{s.Commits() + 1, now, wall.UnixNano()})
	if err != nil {
		s.Fail(err)
		return errFailed
	}
	s.committer.number.Add(1)
	if s.opts.Synced != nil {
		end, _ := s.Now()
		s.opts.Synced(records, bytes, time.Duration(end-now))
	}
	return nil
}

// syncCommit writes a batch with its commit record, waits for the sync, and returns its size.
func (s *Store) syncCommit(b *Batch, commit commitRecord) (bytes int, err error) {
	b.value = commit.append(b.value[:0])
	b.set([]byte(commitKey), b.value, nil)
	bytes = b.Len()
	// Apply would make a failed sync Pebble's own fatal error. This way it is ours.
	if err = s.db.ApplyNoSyncWait(b.writes, pebble.Sync); err == nil {
		err = b.writes.SyncWait()
	}
	if err != nil {
		return 0, fmt.Errorf("cannot write the log: %w", err)
	}
	return bytes, nil
}

// commitDirectly commits a batch while there is no committer. The commit has a number
// like any other, so the sync marker covers it. It leaves the clocks as they were.
func (s *Store) commitDirectly(b *Batch) (commitRecord, error) {
	commit, err := get(s.db, commitKey, parseCommit)
	if err != nil {
		return commit, err
	}
	commit.number++
	if _, err := s.syncCommit(b, commit); err != nil {
		s.db = nil // Pebble may be stuck in the call that failed
		return commit, err
	}
	b.release()
	return commit, s.writeSyncMarker(commitSlot, commit.number, 0)
}
