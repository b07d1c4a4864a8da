package handle

import (
	"sync"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/bindings"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

// Events tells the router what happens to local mailboxes. All three are
// required. They run with the registry or the bindings locked, so they may call
// nothing of a handle but Name.
type Events struct {
	Declared, Abandoned func(Mailbox)
	Bound               bindings.Watcher
}

// Local is the mailboxes whose actors run on this agent, with their bindings.
// The registry decides which exist, and Local keeps one handle for each, so that
// finding one allocates nothing.
type Local struct {
	registry *actors.Registry
	bindings *bindings.Table[*localMailbox]
	events   Events

	mu      sync.RWMutex
	handles map[*actors.Mailbox]*localMailbox
}

// LoadLocal becomes the registry's observer, and loads the bindings. Events
// reports the mailboxes and bindings that are there already, too.
func LoadLocal(st *store.Store, registry *actors.Registry, maxBindings int, events Events) (*Local, error) {
	l := &Local{
		registry: registry, bindings: bindings.New[*localMailbox](st, maxBindings, events.Bound), events: events,
		handles: map[*actors.Mailbox]*localMailbox{},
	}
	registry.Observe(observer{l})
	return l, l.bindings.Load()
}

// observer keeps the handles and the bindings in step with the registry.
type observer struct{ *Local }

func (o observer) Declared(actor *actors.Mailbox) {
	m := &localMailbox{actor, o.Local}
	o.mu.Lock()
	o.handles[actor] = m
	o.mu.Unlock()
	o.bindings.Open(m)
	o.events.Declared(m)
}

func (o observer) Abandoned(actor *actors.Mailbox, b *store.Batch) {
	o.mu.Lock()
	m := o.handles[actor]
	delete(o.handles, actor)
	o.mu.Unlock()
	o.bindings.Drop(m, b)
	o.events.Abandoned(m)
}

// handleOf returns nil for nil. A mailbox that was abandoned after the registry
// returned it gets a new handle, so that its own methods report that it has gone:
// they do so only once the abandon is durable.
func (l *Local) handleOf(actor *actors.Mailbox) Mailbox {
	if actor == nil {
		return nil
	}
	if m := l.known(actor); m != nil {
		return m
	}
	return &localMailbox{actor, l}
}

// known returns the handle of an actor, or nil once that is abandoned.
func (l *Local) known(actor *actors.Mailbox) *localMailbox {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.handles[actor]
}

// ByName returns the local mailbox of this name, or nil. Requests use Finder.ByName instead.
func (l *Local) ByName(name string) Mailbox { return l.handleOf(l.registry.Lookup(name)) }

func (l *Local) byID(id mailbox.ID) Mailbox { return l.handleOf(l.registry.Owner(id)) }

func (l *Local) subscribers(topic string, found []Mailbox) []Mailbox {
	var buffer [4]*localMailbox
	for _, m := range l.bindings.Match(topic, buffer[:0]) {
		found = append(found, m)
	}
	return found
}

func (l *Local) declare(name string, settings mailbox.Settings, done func(error)) (Mailbox, bool, error) {
	actor, created, err := l.registry.Declare(name, settings, done)
	return l.handleOf(actor), created, err
}

// Names returns the names of the local mailboxes, the system's too, in no order.
func (l *Local) Names() []string {
	all := l.registry.All()
	names := make([]string, len(all))
	for i, actor := range all {
		names[i] = actor.Name()
	}
	return names
}

// Stats returns the figures of the local mailboxes whose names are wanted, in no order. It wakes none.
func (l *Local) Stats(wanted func(name string) bool) (stats []actors.Stats) {
	for _, actor := range l.registry.All() {
		if wanted(actor.Name()) {
			stats = append(stats, actor.Stats())
		}
	}
	return stats
}

// BindingsOf is bindings.Table.Of for an actor.
func (l *Local) BindingsOf(actor *actors.Mailbox) bindings.Set { return l.bindings.Of(l.known(actor)) }

// UnbindIf is bindings.Table.RemoveIf for an actor.
func (l *Local) UnbindIf(actor *actors.Mailbox, unwanted func(topics.Filter) bool) {
	l.bindings.RemoveIf(l.known(actor), unwanted)
}

// BindingCounts is bindings.Table.Counts.
func (l *Local) BindingCounts() (bindings, literalTopics, boundMailboxes int) {
	return l.bindings.Counts()
}
