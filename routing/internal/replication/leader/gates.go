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
	// dropped is set once this agent no longer leads. No gate opens after that.
	dropped bool
}

type gate struct {
	// converter is the identity of the agent that hands the messages over. It is empty once the gate is opening.
	converter string
	timer     *time.Timer
	waiting   []func()
	// serving is set while serveWaiting runs.
	serving bool
}

// shut reports whether the gate was open, or opening.
func (gs *gates) shut(name, converter string) bool {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	if gs.byName == nil {
		gs.byName = map[string]*gate{}
	}
	if gs.byName[name] == nil {
		gs.byName[name] = &gate{}
	}
	g := gs.byName[name]
	if g.converter != "" {
		return false
	}
	g.converter, g.timer = converter, time.AfterFunc(GateLimit, func() { gs.open(name, converter) })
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

// open lets the waiting requests through.
func (gs *gates) open(name, converter string) {
	gs.beginOpening(name, converter)
	gs.serveWaiting(name)
}

// beginOpening is the part of open that serves no request, for a caller that holds a lock.
func (gs *gates) beginOpening(name, converter string) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	if g := gs.byName[name]; g != nil && g.converter == converter {
		g.timer.Stop()
		g.converter = ""
	}
}

// serveWaiting empties a gate for as long as it is opening. The gate stays until it is empty, so that no later request overtakes.
func (gs *gates) serveWaiting(name string) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	g := gs.byName[name]
	if g == nil || g.serving {
		return
	}
	for !gs.dropped && g.converter == "" {
		waiting := g.waiting
		if len(waiting) == 0 {
			delete(gs.byName, name)
			return
		}
		g.waiting, g.serving = nil, true
		gs.mu.Unlock()
		for _, serve := range waiting {
			serve()
		}
		gs.mu.Lock()
		g.serving = false
	}
}

// drop forgets the waiting requests, which their agents will send to the next leader. Later ones must not pass them.
func (gs *gates) drop() {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	gs.dropped = true
	for _, g := range gs.byName {
		g.timer.Stop()
		g.waiting = nil
	}
}
