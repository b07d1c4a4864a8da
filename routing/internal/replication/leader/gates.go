package leader

import (
	"context"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
)

// gateLimit is the longest that puts wait for a conversion. It is well within the time after which they would fail.
const gateLimit = 5 * time.Second

// gates holds back the puts to a mailbox that has just been converted, until the
// messages of the local mailbox are in. That keeps the older messages in front.
type gates struct {
	mu     sync.RWMutex
	byName map[string]*gate
}

type gate struct {
	// converter is the identity of the agent that hands the messages over.
	converter string
	timer     *time.Timer
	puts      []func()
}

func (gs *gates) shut(name, converter string) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	if gs.byName == nil {
		gs.byName = map[string]*gate{}
	}
	if gs.byName[name] == nil {
		gs.byName[name] = &gate{converter: converter, timer: time.AfterFunc(gateLimit, func() { gs.open(name, converter) })}
	}
}

// put passes a put on to its mailbox, now or when the gate opens. If its session has ended by then it is
// dropped: the agent sends it again, or has restarted, and then it would wipe the outcomes of the new run's puts.
func (gs *gates) put(session context.Context, m *actors.Mailbox, put actors.Put, done func([]mailbox.ID, error)) {
	gs.mu.RLock()
	g := gs.byName[m.Name()]
	gs.mu.RUnlock()
	if g != nil {
		gs.mu.Lock()
		if g = gs.byName[m.Name()]; g != nil {
			g.puts = append(g.puts, func() {
				if session.Err() == nil {
					m.Put(put, done)
				}
			})
		}
		gs.mu.Unlock()
	}
	if g == nil {
		m.Put(put, done)
	}
}

// open lets the waiting puts through. The gate stays until they are, so that no later one overtakes them.
func (gs *gates) open(name, converter string) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	g := gs.byName[name]
	if g == nil || g.converter != converter {
		return
	}
	g.timer.Stop()
	for g.converter = ""; len(g.puts) > 0; {
		puts := g.puts
		g.puts = nil
		gs.mu.Unlock()
		for _, put := range puts {
			put()
		}
		gs.mu.Lock()
	}
	delete(gs.byName, name)
}

// drop forgets the waiting puts, which their agents will send to the next leader. Later ones must not pass them.
func (gs *gates) drop() {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	for _, g := range gs.byName {
		g.timer.Stop()
		g.converter, g.puts = "", nil
	}
}
