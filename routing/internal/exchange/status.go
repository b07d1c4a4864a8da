package exchange

import (
	"encoding/json"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/lyra-mq/lyra/mailbox"
)

// warnEvery keeps a selector that fails on every message from flooding the log.
const warnEvery = 10 * time.Second

// Status is what an exchange is doing on this agent: see routing.ExchangeStatus.
type Status struct {
	ID               string
	Definition       json.RawMessage
	Stopped          bool
	Instance         string
	Waiting          map[string]time.Time
	Leased           map[mailbox.ID]time.Time
	SelectorFailures uint64
	LastError        string
}

// Status returns one exchange's status, if this agent runs it.
func (m *Manager) Status(id string) (_ Status, found bool) {
	m.mu.Lock()
	x := m.byID[id]
	m.mu.Unlock()
	if x == nil {
		return Status{}, false
	}
	return x.status(), true
}

// Statuses returns the status of every exchange, by ID.
func (m *Manager) Statuses() []Status {
	m.mu.Lock()
	all := slices.Collect(maps.Values(m.byID))
	m.mu.Unlock()
	list := make([]Status, len(all))
	for i, x := range all {
		list[i] = x.status()
	}
	slices.SortFunc(list, func(a, b Status) int { return strings.Compare(a.ID, b.ID) })
	return list
}

func (x *exchange) status() Status {
	stopped, p := x.currentRun() == nil, x.progress
	p.mu.Lock()
	defer p.mu.Unlock()
	return Status{
		ID: x.id, Definition: x.definition, Stopped: stopped, Instance: p.instance,
		Waiting: maps.Clone(p.waiting), Leased: maps.Clone(p.leased), SelectorFailures: p.failures, LastError: p.lastError,
	}
}

// progress is what an exchange's loops are doing, and what has gone wrong. It is kept in memory only.
type progress struct {
	instance string
	log      *slog.Logger

	mu      sync.Mutex
	waiting map[string]time.Time
	leased  map[mailbox.ID]time.Time
	// stored has, for messages that a stop sent back half done, the destinations that have their copy.
	stored    map[mailbox.ID][]int
	failures  uint64
	lastError string
	warned    map[string]time.Time
}

func newProgress(log *slog.Logger) *progress {
	return &progress{
		instance: uuid.NewString(), log: log,
		waiting: map[string]time.Time{}, leased: map[mailbox.ID]time.Time{}, stored: map[mailbox.ID][]int{},
		warned: map[string]time.Time{},
	}
}

// startWaiting shows a loop as waiting, until the function is called.
func (p *progress) startWaiting(loop string) (stop func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.waiting[loop] = time.Now()
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.waiting, loop)
	}
}

// leasesBegan notes that messages are leased, and returns them with what is known of them.
func (p *progress) leasesBegan(deliveries []mailbox.Delivery) []*transfer {
	p.mu.Lock()
	defer p.mu.Unlock()
	transfers, now := make([]*transfer, len(deliveries)), time.Now()
	for i, d := range deliveries {
		transfers[i] = &transfer{Delivery: d, stored: p.stored[d.ID]}
		delete(p.stored, d.ID)
		p.leased[d.ID] = now
	}
	return transfers
}

// leaseEnded notes the end of a lease. limit bounds stored, because a message that
// another consumer takes is never seen again.
func (p *progress) leaseEnded(t *transfer, moved bool, limit int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.leased, t.ID)
	if !moved && len(t.stored) > 0 {
		if len(p.stored) >= limit {
			clear(p.stored)
		}
		p.stored[t.ID] = t.stored
	}
}

func (p *progress) selectorFailed(destination string, err error) {
	p.mu.Lock()
	p.failures++
	p.mu.Unlock()
	p.warn("a selector failed, which counts as no", destination, err)
}

func (p *progress) warn(what, name string, err error) {
	p.mu.Lock()
	p.lastError = name + ": " + err.Error()
	due := time.Since(p.warned[what+name]) > warnEvery
	if due {
		p.warned[what+name] = time.Now()
	}
	p.mu.Unlock()
	if due {
		p.log.Warn(what, "mailbox", name, "error", err)
	}
}
