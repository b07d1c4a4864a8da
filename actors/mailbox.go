package actors

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

// Mailbox is the way to one mailbox's actor. It outlives restarts of the actor,
// but not Abandon: a mailbox that is declared again is another Mailbox.
type Mailbox struct {
	registry *Registry
	name     string
	number   uint64
	settings atomic.Pointer[mailbox.Settings]

	// Proto.Actor drops what is sent to a stopped actor. The gate makes sure
	// that a request is either refused, or counted in queued and served.
	gate    sync.RWMutex
	pid     *actor.PID
	refusal error
	queued  atomic.Int64
	ending  atomic.Bool // the actor has reached its last request

	// The actor publishes its figures, so listing 100,000 mailboxes wakes none.
	mu        sync.Mutex
	published mailbox.Summary
}

func (r *Registry) newMailbox(d store.Definition) *Mailbox {
	m := &Mailbox{registry: r, name: d.Name, number: d.Number}
	settings := d.Settings
	m.settings.Store(&settings)
	return m
}

// Name returns the mailbox's name.
func (m *Mailbox) Name() string { return m.name }

// Number is the part of its messages' IDs that names the mailbox.
func (m *Mailbox) Number() uint64 { return m.number }

// Settings returns the current settings.
func (m *Mailbox) Settings() mailbox.Settings { return *m.settings.Load() }

// Gone reports whether the mailbox has been abandoned, or the agent has stopped.
func (m *Mailbox) Gone() bool {
	m.gate.RLock()
	defer m.gate.RUnlock()
	return m.refusal != nil
}

func (m *Mailbox) errGone() error { return mailbox.ErrNoMailbox.With("%q was abandoned", m.name) }

// request is a message to the actor. Either serve or fail answers its caller.
type request interface {
	serve(c *core)
	fail(err error)
}

// unanswered is embedded by requests that nobody waits for.
type unanswered struct{}

func (unanswered) fail(error) {}

func (m *Mailbox) send(req request) {
	m.gate.RLock()
	refusal := m.refusal
	if refusal == nil {
		m.enqueue(req)
	}
	m.gate.RUnlock()
	if refusal != nil {
		req.fail(refusal)
	}
}

// post passes a shut gate. It is for the actor's own affairs.
func (m *Mailbox) post(req request) {
	m.gate.RLock()
	defer m.gate.RUnlock()
	m.enqueue(req)
}

// shut sends a last request, and refuses all later ones.
func (m *Mailbox) shut(refusal error, last request) {
	m.gate.Lock()
	defer m.gate.Unlock()
	m.refusal = refusal
	m.enqueue(last)
}

func (m *Mailbox) enqueue(req request) {
	m.queued.Add(1)
	m.registry.system.Root.Send(m.pid, req)
}

// Stats is a mailbox's settings and figures.
type Stats struct {
	Name     string
	Settings mailbox.Settings
	mailbox.Counts
	// OldestAge is the time since the put of the oldest message, in any phase.
	OldestAge time.Duration
	// NextDue is when the next delay ends. It is zero if there is none.
	NextDue time.Time
}

func (m *Mailbox) summary() mailbox.Summary {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.published
}

func (m *Mailbox) finalTotals() mailbox.Totals {
	if m.Settings().Transit {
		return mailbox.Totals{}
	}
	return m.summary().Totals
}

// Stats includes every change that has been confirmed.
func (m *Mailbox) Stats() Stats {
	sum := m.summary()
	now := m.registry.now()
	stats := Stats{Name: m.name, Settings: m.Settings(), Counts: sum.Counts, NextDue: now.wallAt(sum.NextDue)}
	if sum.OldestPut != mailbox.Never {
		stats.OldestAge = time.Duration(now.Time - sum.OldestPut)
	}
	return stats
}

// instant is a reading of the agent's clock and the wall clock together.
type instant struct {
	mailbox.Time
	wall time.Time
}

func (r *Registry) now() instant {
	now, wall := r.store.Now()
	return instant{now, wall}
}

// wallAt translates a time on the agent's clock. Never becomes the zero time.
func (now instant) wallAt(t mailbox.Time) time.Time {
	if t == mailbox.Never {
		return time.Time{}
	}
	return now.wall.Add(time.Duration(t - now.Time)).UTC()
}

// Await makes a call that takes a done function, and waits for its result.
// If ctx ends first, the call may still take effect.
func Await[T any](ctx context.Context, call func(done func(T, error))) (T, error) {
	type result struct {
		value T
		err   error
	}
	results := make(chan result, 1)
	call(func(value T, err error) { results <- result{value, err} })
	select {
	case r := <-results:
		return r.value, r.err
	case <-ctx.Done():
		var zero T
		return zero, context.Cause(ctx)
	}
}

// AwaitErr is Await for calls that have no result.
func AwaitErr(ctx context.Context, call func(done func(error))) error {
	results := make(chan error, 1)
	call(func(err error) { results <- err })
	select {
	case err := <-results:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
