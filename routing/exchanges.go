package routing

import (
	"bytes"
	"encoding/json"
	"maps"
	"strings"
	"sync"
	"time"

	"github.com/asynkron/protoactor-go/actor"
)

// The keys of the shared map. A stop has a key of its own, so that it survives
// an agent that writes the definition from its file before it has heard of the stop.
const (
	exchangePrefix = "exchange/"
	definedKind    = "defined/"
	stoppedKind    = "stopped/"
)

// exchangeGrace is how long a stopping agent waits for copies on their way.
// Past it, their messages are still in the source.
const exchangeGrace = 5 * time.Second

// exchanges keeps one actor running for each definition in the shared map. That
// map is its only input, so a change from another agent is like one from here.
type exchanges struct {
	router *Router
	root   *actor.RootContext
	actors sync.WaitGroup

	// edits orders this agent's changes, some of which write two keys.
	edits sync.Mutex

	mu      sync.Mutex
	byID    map[string]*exchange
	stopped map[string]bool
	// early gathers the changes that come before the first entries are loaded. Then it is nil.
	early  map[string]json.RawMessage
	closed bool
}

func startExchanges(r *Router) *exchanges {
	xs := &exchanges{
		router: r, root: r.registry.System().Root.Copy().WithGuardian(actor.NewRestartingStrategy()),
		byID: map[string]*exchange{}, stopped: map[string]bool{}, early: map[string]json.RawMessage{},
	}
	r.shared.Watch(exchangePrefix, xs.changed)
	values := map[string]json.RawMessage{}
	for _, e := range r.shared.Entries() {
		if key, ok := strings.CutPrefix(e.Key, exchangePrefix); ok {
			values[key] = e.Value
		}
	}
	xs.mu.Lock()
	defer xs.mu.Unlock()
	maps.Copy(values, xs.early)
	xs.early = nil
	for _, kind := range []string{stoppedKind, definedKind} { // so that a stopped one never runs
		for key, value := range values {
			if strings.HasPrefix(key, kind) {
				xs.apply(key, value)
			}
		}
	}
	return xs
}

// changed runs with the shared map locked, and waits for nothing.
func (xs *exchanges) changed(key string, value json.RawMessage) {
	xs.mu.Lock()
	defer xs.mu.Unlock()
	if xs.early != nil {
		xs.early[key] = value
	} else if !xs.closed {
		xs.apply(key, value)
	}
}

func (xs *exchanges) apply(key string, value json.RawMessage) {
	if id, ok := strings.CutPrefix(key, definedKind); ok {
		xs.define(id, value)
	} else if id, ok := strings.CutPrefix(key, stoppedKind); ok {
		if delete(xs.stopped, id); len(value) > 0 {
			xs.stopped[id] = true
		}
		if x := xs.byID[id]; x != nil {
			x.setStopped(xs.stopped[id])
		}
	}
}

func (xs *exchanges) define(id string, value json.RawMessage) {
	if old := xs.byID[id]; old != nil {
		if bytes.Equal(old.stored, value) {
			return
		}
		old.end()
		delete(xs.byID, id)
	}
	if len(value) == 0 {
		return
	}
	x, err := xs.spawn(id, value)
	if err != nil {
		xs.router.config.Log.Error("this agent cannot read an exchange's definition, and does not run it", "exchange", id, "error", err)
		return
	}
	xs.byID[id] = x
	x.setStopped(xs.stopped[id])
}

func (xs *exchanges) close() {
	xs.mu.Lock()
	xs.closed = true
	for _, x := range xs.byID {
		x.end()
	}
	xs.mu.Unlock()
	ended := make(chan struct{})
	go func() {
		xs.actors.Wait()
		close(ended)
	}()
	select {
	case <-ended:
	case <-time.After(exchangeGrace):
	}
}
