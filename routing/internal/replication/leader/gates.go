package leader

import (
	"context"
	"sync"
	"time"
)

// GateLimit is the longest that puts wait for a conversion. It is well within the time after which they would fail.
const GateLimit = 5 * time.Second

// gates holds back the puts and purges of a mailbox that has just been converted, until the
// messages of the local mailbox are in. That keeps the older messages in front.
type gates struct {
	mu     sync.RWMutex
	byName map[string]*gate
}

type gate struct {
	// converter is the identity of the agent that hands the messages over.
	converter string
	timer     *time.Timer
	waiting   []func()
}

// shut reports whether the gate was open.
func (gs *gates) shut(name, converter string) bool {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	if gs.byName == nil {
		gs.byName = map[string]*gate{}
	}
	if gs.byName[name] != nil {
		return false
	}
	gs.byName[name] = &gate{converter: converter, timer: time.AfterFunc(GateLimit, func() { gs.open(name, converter) })}
	return true
}

func (gs *gates) isShut(name string) bool {
	gs.mu.RLock()
	defer gs.mu.RUnlock()
	return gs.byName[name] != nil
}

// pass serves a request, now or when its mailbox's gate opens. If its session has ended by then it is
// dropped: the agent sends it again, or has restarted, and then it would wipe the outcomes of the new run's puts.
func (gs *gates) pass(session context.Context, name string, serve func()) {
	gs.mu.Lock()
	g := gs.byName[name]
	if g != nil {
		g.waiting = append(g.waiting, func() {
			if session.Err() == nil {
				serve()
			}
		})
	}
	gs.mu.Unlock()
	if g == nil {
		serve()
	}
}

// open lets the waiting requests through. The gate stays until they are, so that no later one overtakes them.
func (gs *gates) open(name, converter string) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	g := gs.byName[name]
	if g == nil || g.converter != converter {
		return
	}
	g.timer.Stop()
	for g.converter = ""; len(g.waiting) > 0; {
		waiting := g.waiting
		g.waiting = nil
		gs.mu.Unlock()
		for _, serve := range waiting {
			serve()
		}
		gs.mu.Lock()
	}
	delete(gs.byName, name)
}

// drop forgets the waiting requests, which their agents will send to the next leader. Later ones must not pass them.
func (gs *gates) drop() {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	for _, g := range gs.byName {
		g.timer.Stop()
		g.converter, g.waiting = "", nil
	}
}
