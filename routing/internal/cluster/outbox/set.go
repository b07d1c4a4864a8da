// Package outbox carries messages to mailboxes on other agents, each once and in
// order. A put is stored in an outbox first, which is a system mailbox for one
// route. A courier for each other agent empties the outboxes for that agent, so
// a slow agent holds up no other.
package outbox

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/cluster/directory"
	"github.com/lyra-mq/lyra/routing/internal/cluster/membership"
	"github.com/lyra-mq/lyra/routing/internal/cluster/throttle"
	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
)

// Destination is a mailbox that this agent can put to without an outbox.
type Destination interface {
	Put(put actors.Put, done func([]mailbox.ID, error))
}

// Config is what a Set needs.
type Config struct {
	Node      *membership.Node
	Directory *directory.Directory
	// Registry has the outboxes themselves, and mailbox.Undeliverable.
	Registry *actors.Registry
	// Find returns the mailbox that a name means on this agent, or nil. Shipments and
	// rerouted batches reach their mailboxes only through it. It must not block.
	Find func(name string) Destination
	// Replicated is Find for replicated mailboxes alone. It may be nil.
	Replicated func(name string) Destination
	Limits     mailbox.Limits
	Log        *slog.Logger
}

// Set is an agent's outboxes, and the receiving end of other agents'. It is safe for concurrent use.
type Set struct {
	Config
	warnings *throttle.Log

	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup

	mu       sync.Mutex
	couriers map[string]*courier // by the other agent's identity

	sent, received atomic.Uint64
}

// New returns a Set without couriers: see Resume.
func New(config Config) *Set {
	s := &Set{Config: config, warnings: throttle.New(config.Log), couriers: map[string]*courier{}}
	s.ctx, s.stop = context.WithCancel(context.Background())
	return s
}

// Close stops the couriers. Puts that still wait for another agent are answered as queued.
func (s *Set) Close() {
	s.mu.Lock() // so that no courier starts from now on
	s.stop()
	s.mu.Unlock()
	s.workers.Wait()
}

// Traffic counts the messages that other agents have stored for this one, and this one for them.
func (s *Set) Traffic() (sent, received uint64) { return s.sent.Load(), s.received.Load() }

func (s *Set) existingCourier(agent string) *courier {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.couriers[agent]
}

// courierFor returns the courier for an agent, which it starts if need be, or nil after Close.
func (s *Set) courierFor(agent string) *courier {
	s.mu.Lock()
	defer s.mu.Unlock()
	k := s.couriers[agent]
	if k == nil && s.ctx.Err() == nil {
		k = &courier{
			Set: s, agent: agent, wake: make(chan struct{}, 1),
			outboxes: map[string]*outbox{}, awaited: map[*outbox]bool{}, flights: map[uint64]*flight{},
			// A result for an earlier run's shipment must match none of this run's.
			serial: rand.Uint64() >> 1,
		}
		s.couriers[agent] = k
		s.workers.Go(k.run)
	}
	return k
}

// Resume starts the couriers of the outboxes that the last run left.
func (s *Set) Resume() {
	for _, m := range s.Registry.All() {
		if agent, target, ok := ParseName(m.Name()); ok {
			k := s.courierFor(agent)
			k.mu.Lock()
			// A courier that has begun may have rerouted to this outbox, and even retired it.
			if k.outboxes[target] == nil && !m.Gone() {
				o := newOutbox(m, target)
				if k.outboxes[target] = o; o.handedOver {
					k.handOverIfReplicated(o)
				}
				k.enqueue(o)
			}
			k.mu.Unlock()
		}
	}
}

// RoutesGone has the courier look at the outboxes for mailboxes that have gone.
func (s *Set) RoutesGone(agent string, targets []string) {
	k := s.existingCourier(agent)
	if k == nil {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, target := range targets {
		if o := k.outboxes[target]; o != nil {
			k.enqueue(o)
		}
	}
}

// PeerChanged tells an agent's courier of its new state or link.
func (s *Set) PeerChanged(p membership.Peer) {
	k := s.existingCourier(p.Identity)
	if k == nil {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if p.State != membership.Alive {
		for _, o := range k.outboxes {
			k.handOverIfReplicated(o)
		}
	}
	if p.State == membership.Unknown { // Each outbox must be rerouted, or retired if it is empty.
		for _, o := range k.outboxes {
			k.enqueue(o)
		}
	}
	k.wakeUp()
}

// Settle passes an agent's answer to its courier.
func (s *Set) Settle(agent string, r *wire.Result) {
	if k := s.existingCourier(agent); k != nil {
		k.takeResult(r)
	}
}

// HasOutboxes reports whether there is any outbox for an agent.
func (s *Set) HasOutboxes(agent string) bool {
	k := s.existingCourier(agent)
	if k == nil {
		return false
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	return len(k.outboxes) > 0
}
