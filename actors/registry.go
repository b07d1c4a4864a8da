// Package actors runs one supervised actor for each mailbox, and is the typed
// API in front of them. It imports only package mailbox and its store.
//
// Nothing here waits for the disk. A call that writes takes a function, done,
// and calls it exactly once: after the sync, or with the error. It may run on
// any goroutine, the caller's included, so it must not block. Calls that one
// goroutine makes take effect in order, whether or not it waits between them.
// Await turns such a call into one that blocks under a context.
package actors

import (
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

const (
	// How long a mailbox with DeleteWhenUnused waits for its first consumer.
	keepAfterRestart = 30 * time.Second
	keepAfterDeclare = time.Second
	// keepAfterChange stands in for keepAfterDeclare in a replicated mailbox, and follows new
	// settings too. Each such change can be answered a second late, and only then does the consumer start.
	keepAfterChange = 5 * time.Second
)

// Observer learns of changes to the set of mailboxes, in their order. It is
// called with the Registry locked, so it must not call the Registry.
type Observer interface {
	Declared(m *Mailbox)
	// Abandoned may add to the batch that deletes the mailbox.
	Abandoned(m *Mailbox, b *store.Batch)
}

// shared is what all of an agent's registries have in common.
type shared struct {
	limits     mailbox.Limits
	log        *slog.Logger
	system     *actor.ActorSystem
	root       *actor.RootContext
	dispatcher dispatcher
	window     mailbox.Window

	cached   atomic.Int64 // bytes, in all caches
	buffered atomic.Int64 // bytes in memory, in all Parcels
	waiters  atomic.Int64
	holders  atomic.Uint64
}

// Registry holds an agent's local mailboxes, or those of one shard that it leads. It is safe for concurrent use.
type Registry struct {
	*shared
	store Storage
	// replicated is set for a shard's registry, which shares the agent's actor system.
	replicated bool
	elsewhere  atomic.Pointer[Elsewhere]

	running  sync.WaitGroup
	stopping atomic.Bool
	// awaitedUntil is the mailbox.Time before which DeleteWhenUnused deletes nothing.
	awaitedUntil atomic.Int64

	// Callers read large messages themselves, and must be done before the store closes.
	readers    sync.RWMutex
	unreadable bool

	mu         sync.RWMutex
	byName     map[string]*Mailbox
	byNumber   map[uint64]*Mailbox
	referrers  map[string]map[*Mailbox]bool // by the name of their dead-letter mailbox
	ordinary   int                          // mailboxes that are not the system's
	lastNumber uint64
	observer   Observer
	retired    mailbox.Totals
	closed     bool
}

// Start loads every mailbox from the store and starts its actor.
func Start(st *store.Store, limits mailbox.Limits, log *slog.Logger) (*Registry, error) {
	return startLocal(st, &shared{limits: limits, log: log, window: defaultWindow})
}

func startLocal(st *store.Store, common *shared) (*Registry, error) {
	r := newRegistry(common, localStorage{st})
	r.startSystem()
	return r.start()
}

// StartShard is Start for the mailboxes of a shard. They run in this registry's
// actor system and within its bounds on memory, so it must be closed last.
func (r *Registry) StartShard(storage Storage) (*Registry, error) {
	shard := newRegistry(r.shared, storage)
	shard.replicated = true
	return shard.start()
}

func newRegistry(common *shared, storage Storage) *Registry {
	return &Registry{
		shared: common, store: storage, lastNumber: storage.LastNumber(),
		byName: map[string]*Mailbox{}, byNumber: map[uint64]*Mailbox{}, referrers: map[string]map[*Mailbox]bool{},
	}
}

func (r *Registry) start() (*Registry, error) {
	if err := r.load(); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *Registry) load() error {
	reader := r.store.NewReader()
	defer reader.Close()
	defined, obsolete, err := r.store.Mailboxes(reader)
	if err != nil {
		return err
	}
	var loaded []*core
	for _, d := range defined {
		if d.Settings.Ephemeral {
			obsolete = append(obsolete, d.Number)
			continue
		}
		c, err := loadCore(r.newMailbox(d), reader)
		if err != nil {
			return err
		}
		loaded = append(loaded, c)
	}
	// No actor acts until all are there: one may have a dead letter for another.
	r.mu.Lock()
	for _, c := range loaded {
		r.add(c)
	}
	r.mu.Unlock()
	b := r.store.NewBatch()
	for _, number := range obsolete {
		b.Erase(number)
	}
	return syncOf(r.store, b)
}

// BeginStop says that the agent is about to drop its clients. They do not
// leave of their own accord, so from then on no mailbox counts as unused, and
// the leases that end with a holder or a consumer count no delivery.
func (r *Registry) BeginStop() { r.stopping.Store(true) }

// Close writes down the leases, fails the waiters, and stops every actor.
// The store stays open.
func (r *Registry) Close() {
	r.mu.Lock()
	if r.closed {
		r.mu.Unlock()
		return
	}
	r.closed = true
	for _, m := range r.byNumber {
		m.shut(errStopping, stopRequest{})
	}
	r.mu.Unlock()
	r.running.Wait()
	if !r.replicated {
		r.system.Shutdown()
		r.dispatcher.stop()
	}
	r.readers.Lock()
	defer r.readers.Unlock()
	r.unreadable = true
}

var errStopping = mailbox.ErrUnavailable.With("the agent is stopping")

// Observe sets the Observer, and tells it of the mailboxes that are there.
func (r *Registry) Observe(o Observer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.observer = o
	for _, m := range r.byNumber {
		o.Declared(m)
	}
}

// Lookup returns the mailbox of this name, or nil.
func (r *Registry) Lookup(name string) *Mailbox {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.byName[name]
}

// Owner returns the mailbox that issued an ID, or nil.
func (r *Registry) Owner(id mailbox.ID) *Mailbox {
	if id != r.store.ID(id.Number(), id.Seq()) {
		return nil
	}
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.byNumber[id.Number()]
}

// All returns every mailbox, in no order.
func (r *Registry) All() []*Mailbox {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.Collect(maps.Values(r.byNumber))
}

// Totals adds up all mailboxes since the agent started, abandoned ones too.
// It leaves out transit mailboxes, whose messages count where they arrive.
func (r *Registry) Totals() mailbox.Totals {
	r.mu.RLock()
	defer r.mu.RUnlock()
	totals := r.retired
	for _, m := range r.byNumber {
		totals.Add(m.finalTotals())
	}
	return totals
}

// NewHolder returns a Holder that nobody else has.
func (r *Registry) NewHolder() mailbox.Holder { return mailbox.Holder(r.holders.Add(1)) }

// Declare returns the mailbox of this name, and whether it had to be made with
// these settings. The mailbox can be used at once; done says when it is durable.
// If Declare returns an error, it does not call done. The name is not checked.
func (r *Registry) Declare(name string, settings mailbox.Settings, done func(error)) (m *Mailbox, created bool, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return nil, false, errStopping
	}
	if m := r.byName[name]; m != nil {
		m.send(keepRequest{})
		r.store.Commit(nil, done) // its maker may still be waiting for the sync
		return m, false, nil
	}
	if err := r.check(name, settings, mailbox.Settings{}); err != nil {
		return nil, false, err
	}
	if settings.Replicated && !r.replicated { // The caller saw a local mailbox, which it would have converted.
		return nil, false, mailbox.ErrUnavailable.With("%q has just been abandoned; declare it again", name)
	}
	if r.ordinary >= r.limits.Mailboxes && !mailbox.IsSystem(name) {
		return nil, false, mailbox.ErrLimit.With("this agent has %d mailboxes (-max-mailboxes)", r.limits.Mailboxes)
	}
	r.lastNumber++
	d := store.Definition{Number: r.lastNumber, Name: name, Settings: settings}
	b := r.store.NewBatch()
	b.IssueNumber(d.Number)
	b.Define(d)
	r.store.Commit(b, done)

	m = r.newMailbox(d)
	r.add(newCore(m, r.keepForDeclarer()))
	if r.observer != nil {
		r.observer.Declared(m)
	}
	return m, true, nil
}

func (r *Registry) keepForDeclarer() time.Duration {
	if r.replicated {
		return keepAfterChange
	}
	return keepAfterDeclare
}

func (r *Registry) check(name string, settings, old mailbox.Settings) error {
	if err := settings.Check(name); err != nil {
		return err
	}
	if target := settings.DeadLetter; target != old.DeadLetter && target != "" && r.byName[target] == nil && r.elsewhereWith(target) == nil {
		return mailbox.ErrInvalid.With("dead_letter: this agent has no mailbox %q; declare it first", target)
	}
	return nil
}

func (r *Registry) add(c *core) {
	m := c.mailbox
	r.byName[m.name], r.byNumber[m.number] = m, m
	if !mailbox.IsSystem(m.name) {
		r.ordinary++
	}
	r.refer(m, "", m.Settings().DeadLetter)
	r.spawn(c)
}

func (r *Registry) refer(m *Mailbox, from, to string) {
	if delete(r.referrers[from], m); len(r.referrers[from]) == 0 {
		delete(r.referrers, from)
	}
	if to == "" {
		return
	}
	if r.referrers[to] == nil {
		r.referrers[to] = map[*Mailbox]bool{}
	}
	r.referrers[to][m] = true
}

// present reports why a mailbox can no longer be changed.
func (r *Registry) present(m *Mailbox) error {
	if r.closed {
		return errStopping
	}
	if r.byNumber[m.number] != m {
		return m.errGone()
	}
	return nil
}

// Configure lets change edit a copy of a mailbox's settings, and applies the
// result. change runs with the Registry locked. If Configure returns an error,
// it does not call done.
func (r *Registry) Configure(m *Mailbox, change func(*mailbox.Settings) error, done func(error)) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.present(m); err != nil {
		return err
	}
	old := m.Settings()
	settings := old
	if err := change(&settings); err != nil {
		return err
	}
	if err := r.check(m.name, settings, old); err != nil {
		return err
	}
	b := r.store.NewBatch()
	r.configure(m, settings, b)
	r.store.Commit(b, done)
	return nil
}

func (r *Registry) configure(m *Mailbox, settings mailbox.Settings, b *store.Batch) {
	r.refer(m, m.Settings().DeadLetter, settings.DeadLetter)
	b.Define(store.Definition{Number: m.number, Name: m.name, Settings: settings})
	m.settings.Store(&settings)
	m.send(configureRequest{settings: settings})
}

// Referrers says what Abandon does about mailboxes that send their dead
// letters to the one that goes.
type Referrers uint8

// The choices.
const (
	// KeepReferrers leaves them: their dead letters wait until the name is declared again.
	KeepReferrers Referrers = iota
	// ClearReferrers takes MaxDeliveries and DeadLetter from their settings.
	ClearReferrers
	// RefuseIfReferred fails with ErrInUse if there are any.
	RefuseIfReferred
)

// Abandon deletes a mailbox and its messages. Its name is free at once. If
// Abandon returns an error, it does not call done.
func (r *Registry) Abandon(m *Mailbox, referrers Referrers, done func(error)) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.present(m); err != nil {
		return err
	}
	if n := len(r.referrers[m.name]); n > 0 && referrers == RefuseIfReferred {
		return mailbox.ErrInUse.With("%q is the dead-letter mailbox of %d others", m.name, n)
	}
	b := r.store.NewBatch()
	if referrers == ClearReferrers {
		for other := range r.referrers[m.name] {
			settings := other.Settings()
			settings.MaxDeliveries, settings.DeadLetter = 0, ""
			r.configure(other, settings, b)
		}
	}
	r.abandon(m, b, done)
	return nil
}

// abandonIf is for an actor that finds its mailbox unused. A request in its
// inbox may be about to change that, so idle is asked with the registry locked.
func (r *Registry) abandonIf(m *Mailbox, idle func() bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.present(m) == nil && idle() {
		r.abandon(m, r.store.NewBatch(), nil)
	}
}

// abandon deletes the definition now, before any Declare can use the name
// again. The actor deletes the rest, after the requests that it has queued.
func (r *Registry) abandon(m *Mailbox, b *store.Batch, done func(error)) {
	delete(r.byName, m.name)
	delete(r.byNumber, m.number)
	if !mailbox.IsSystem(m.name) {
		r.ordinary--
	}
	r.refer(m, m.Settings().DeadLetter, "")
	r.retired.Add(m.finalTotals())
	b.Undefine(m.number)
	if r.observer != nil {
		r.observer.Abandoned(m, b)
	}
	r.store.Commit(b, nil)
	m.shut(m.errGone(), &abandonRequest{reply{done}})
}
