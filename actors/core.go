package actors

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

// A busy actor flushes after this many requests or bytes, though more requests wait.
const (
	flushRequests = 512
	flushBytes    = 1 << 20
)

// core joins a state machine to the disk, the clock and its callers. Only the
// actor touches it, and a restart throws it away.
type core struct {
	mailbox *Mailbox
	store   Storage
	state   *mailbox.State
	ledger  store.Ledger
	dedup   bool
	now     instant
	cache   cache
	reader  *store.Reader // open until the next flush
	waiters map[*mailbox.Waiter]*waiter
	served  []*waiter // those with deliveries to hand over

	// What the requests since the last flush have gathered.
	requests  int
	batch     *store.Batch
	open      *commit
	submitted []func()
	advanced  []string // streams whose position must join the batch

	syncing []*commit // oldest first
	answers []*commit // synced, and to be answered at the next flush

	timer   *time.Timer
	timerAt mailbox.Time

	// These two are only for replicated mailboxes: see failover.go.
	senders   senders
	inherited inheritance

	successor  Successor // see Mailbox.Redirect
	moveFailed bool      // so that only the first failure in a row is logged
	stopped    bool
}

// commit is the requests that wait for the sync of one batch.
type commit struct {
	unanswered
	core    *core
	pending []pending
	err     error
}

// pending is a request that is answered after a sync.
type pending interface {
	// synced applies the request's effects that had to wait.
	synced(c *core)
	answer(err error)
}

func newCore(m *Mailbox, keep time.Duration) *core {
	c := &core{mailbox: m, store: m.registry.store, now: m.registry.now(), timerAt: mailbox.Never}
	settings := m.Settings()
	c.state, c.dedup = mailbox.NewState(c.now.Time, settings), settings.Dedup
	c.successor = m.inbox.lastSuccessor()
	c.state.SeedTokens(rand.Uint64())
	c.state.SetWindow(m.registry.window)
	c.state.SkipTo(c.store.FirstSeq())
	c.state.Keep(c.now.Time, keep)
	return c
}

func loadCore(m *Mailbox, reader *store.Reader) (c *core, err error) {
	c = newCore(m, keepAfterRestart)
	c.ledger, err = reader.LoadWithRuns(m.number, func(stored mailbox.Stored, mark *mailbox.Mark) {
		c.state.Restore(c.now.Time, stored, mark)
		c.state.Spill() // A backlog may have no runs yet, and need not fit in memory.
	}, c.state.RestoreRun)
	if err != nil {
		return nil, err
	}
	c.state.SkipTo(c.ledger.Reserved)
	if m.registry.replicated {
		c.inherited = inheritance{below: c.ledger.Reserved, until: c.now.Add(lateAckFor)}
		c.state.KeepForAbsent(c.now.Time, keepAfterRestart)
	}
	for _, put := range c.ledger.KeyedPuts {
		c.state.RestoreKeyedPut(put)
	}
	c.ledger.KeyedPuts = nil // The state machine keeps them from here on.
	if c.dedup {
		err = c.rememberBodies(reader)
	}
	return c, err
}

func (c *core) serve(req request) {
	c.requests++
	req.serve(c)
	c.record()
}

// advance reads the clock. Each request is served at a time after it was sent.
func (c *core) advance() {
	c.now = c.mailbox.registry.now()
	c.advanceState()
	c.record()
}

// writes returns the batch that the next flush commits.
func (c *core) writes() *store.Batch {
	if c.batch == nil {
		c.batch = c.store.NewBatch()
	}
	return c.batch
}

// record moves the state machine's changes into the batch.
func (c *core) record() {
	changes := c.state.Changes()
	if !changes.Empty() {
		c.writes().Apply(c.mailbox.number, changes)
	}
	if changes.GroupPauses > 0 {
		c.await(groupPauses(changes.GroupPauses))
	}
}

// groupPauses is that many pauses of groups, which end with a sync.
type groupPauses int

func (n groupPauses) synced(c *core) { c.state.ResumeGroups(int(n)) }

func (groupPauses) answer(error) {}

// await answers a request once all that has been written so far is synced.
func (c *core) await(p pending) {
	if c.open == nil {
		c.open = &commit{core: c}
	}
	c.open.pending = append(c.open.pending, p)
}

func (c *core) overdue() bool {
	return c.requests >= flushRequests || c.batch != nil && c.batch.Len() >= flushBytes
}

// flush turns the requests that have been served into writes, deliveries and answers.
func (c *core) flush() {
	c.requests = 0
	if !c.mailbox.ending.Load() {
		c.dispatch()
		c.moveDeadLetters()
		c.state.Spill()
	}
	c.submit()
	c.closeReader()
	c.shareCache()
	c.publish() // before any answer: whoever has one may ask for Stats next
	c.abandonIfUnused()
	c.handOver()
	c.answer()
	c.setTimer()
}

// abandonIfUnused carries out DeleteWhenUnused. It spares a local mailbox whose name has become
// replicated, also before its Redirect: its clients have gone there, and its messages have yet to.
func (c *core) abandonIfUnused() {
	switch m, r := c.mailbox, c.mailbox.registry; {
	case !c.state.Unused(c.now.Time) && c.successor == nil:
	case r.stopping.Load() || c.successor != nil || !r.replicated && r.elsewhereWith(m.name) != nil:
		c.state.Keep(c.now.Time, keepAfterRestart)
	case c.now.Time < mailbox.Time(r.awaitedUntil.Load()):
		c.state.KeepForAbsent(c.now.Time, keepAfterRestart)
	default:
		r.abandonIf(m, m.inbox.isEmpty)
	}
}

func (c *core) submit() {
	c.record()
	for _, stream := range c.advanced {
		c.writes().SetPosition(c.mailbox.number, stream, c.ledger.Positions[stream])
	}
	c.advanced = nil
	c.recordOutcomes()
	if commit := c.open; commit != nil {
		c.syncing = append(c.syncing, commit)
		c.store.Commit(c.batch, commit.report)
	} else if c.batch != nil {
		c.store.Commit(c.batch, nil)
	}
	c.batch, c.open = nil, nil
	c.reportSubmitted()
}

func (c *core) reportSubmitted() {
	for _, report := range c.submitted {
		report()
	}
	c.submitted = nil
}

// report passes the result of the sync to the actor. It runs on the store's goroutine.
func (m *commit) report(err error) {
	m.err = err
	m.core.mailbox.post(m)
}

func (m *commit) serve(c *core) {
	if m.core != c {
		return // from before a restart, which has failed its requests
	}
	// It is the oldest commit, unless the store has failed and answers out of order.
	c.syncing = without(c.syncing, m)
	c.answers = append(c.answers, m)
	if m.err == nil {
		c.closeReader()
		for _, p := range m.pending {
			p.synced(c)
		}
	}
}

func (c *core) answer() {
	for len(c.answers) > 0 {
		m := c.answers[0]
		m.answer(m.err)
		c.answers = without(c.answers, m)
	}
}

// answer answers the waiting requests. It drops each before it calls it, so
// that a panic there cannot bring a second answer.
func (m *commit) answer(err error) {
	for len(m.pending) > 0 {
		p := m.pending[0]
		m.pending = m.pending[1:]
		p.answer(err)
	}
}

func without(commits []*commit, m *commit) []*commit {
	i := slices.Index(commits, m)
	return slices.Delete(commits, i, i+1)
}

func (c *core) publish() {
	m, sum := c.mailbox, c.state.Summary()
	m.mu.Lock()
	grown := sum.Bytes - m.published.Bytes
	m.published = sum
	m.mu.Unlock()
	c.store.Account(grown)
}

// setTimer keeps the one timer at or before the next deadline. A timer that
// is early does no harm, so a deadline that moves back costs nothing.
func (c *core) setTimer() {
	next := min(c.state.NextDeadline(), c.cache.staleAt())
	if next >= c.timerAt || c.mailbox.ending.Load() {
		return
	}
	c.timerAt = next
	wait := time.Duration(next - c.now.Time)
	if c.timer == nil {
		m := c.mailbox
		c.timer = time.AfterFunc(wait, func() { m.send(tickRequest{}) })
	} else {
		c.timer.Reset(wait)
	}
}

type tickRequest struct{ unanswered }

func (tickRequest) serve(c *core) {
	c.timerAt = mailbox.Never
	if c.cache.staleAt() <= c.now.Time {
		c.dropCache()
		c.state.Trim()
		c.mailbox.inbox.trim()
	}
}

// end fails the waiters and lets the actor stop, once its commits are answered.
func (c *core) end(err error) {
	c.mailbox.ending.Store(true)
	c.release(err)
}

func (c *core) finished() bool { return c.mailbox.ending.Load() && len(c.syncing) == 0 && !c.stopped }

// release gives back all that the core holds of the agent's.
func (c *core) release(err error) {
	if c.timer != nil {
		c.timer.Stop()
	}
	c.dropCache()
	c.failWaiters(err)
}

// discard fails every caller, after a panic. It must not touch the state machine.
func (c *core) discard(err error) {
	c.release(err)
	c.closeReader()
	c.reportSubmitted()
	for _, m := range slices.Concat(c.answers, c.unsynced()) {
		m.answer(err)
	}
}

func (c *core) unsynced() []*commit {
	if c.open == nil {
		return c.syncing
	}
	return append(slices.Clone(c.syncing), c.open)
}
