package actors

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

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

	inbox  inbox
	ending atomic.Bool // the actor has reached its last request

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
	return m.inbox.isShut()
}

func (m *Mailbox) errGone() error { return mailbox.ErrNoMailbox.With("%q was abandoned", m.name) }

// Stats is a mailbox's settings and figures.
type Stats struct {
	Name     string
	Settings mailbox.Settings
	mailbox.Counts
	// OldestAge is the time since the put of the oldest message, in any phase.
	OldestAge time.Duration
	// NextDue is when the next delay ends. It is zero if there is none.
	NextDue time.Time
	// Copies is nil unless the mailbox is replicated.
	Copies *Copies
}

// Copies says where a replicated mailbox is, by the names of agents.
type Copies struct {
	Leader string
	// Replicas is sorted, and includes Leader.
	Replicas []string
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
	r, err := receive(ctx, results)
	return r.value, cmp.Or(err, r.err)
}

func receive[T any](ctx context.Context, results chan T) (result T, err error) {
	if ctx.Done() == nil { // a select costs several times as much
		return <-results, nil
	}
	select {
	case result = <-results:
		return result, nil
	case <-ctx.Done():
		return result, context.Cause(ctx)
	}
}

// AwaitErr is Await for calls that have no result.
func AwaitErr(ctx context.Context, call func(done func(error))) error {
	results := make(chan error, 1)
	call(func(err error) { results <- err })
	outcome, err := receive(ctx, results)
	return cmp.Or(err, outcome)
}
