package exchange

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
	keyPrefix   = "exchange/"
	definedKind = "defined/"
	stoppedKind = "stopped/"
)

// closeGrace is how long a stopping agent waits for copies on their way.
// Past it, their messages are still in the source.
const closeGrace = 5 * time.Second

// Manager keeps one actor running for each definition in the shared map. That
// map is its only input, so a change from another agent is like one from here.
type Manager struct {
	config Config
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

// Start runs the exchanges that are defined, and follows all later changes.
func Start(config Config) *Manager {
	m := &Manager{
		config: config, root: config.System.Root.Copy().WithGuardian(actor.NewRestartingStrategy()),
		byID: map[string]*exchange{}, stopped: map[string]bool{}, early: map[string]json.RawMessage{},
	}
	config.Shared.Watch(keyPrefix, m.changed)
	values := map[string]json.RawMessage{}
	for _, e := range config.Shared.Entries() {
		if key, ok := strings.CutPrefix(e.Key, keyPrefix); ok {
			values[key] = e.Value
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	maps.Copy(values, m.early)
	m.early = nil
	for _, kind := range []string{stoppedKind, definedKind} { // so that a stopped one never runs
		for key, value := range values {
			if strings.HasPrefix(key, kind) {
				m.apply(key, value)
			}
		}
	}
	return m
}

// changed takes in a change to the shared map. It runs with the map locked, so it waits for nothing.
func (m *Manager) changed(key string, value json.RawMessage) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.early != nil {
		m.early[key] = value
	} else if !m.closed {
		m.apply(key, value)
	}
}

func (m *Manager) apply(key string, value json.RawMessage) {
	if id, ok := strings.CutPrefix(key, definedKind); ok {
		m.define(id, value)
	} else if id, ok := strings.CutPrefix(key, stoppedKind); ok {
		if delete(m.stopped, id); len(value) > 0 {
			m.stopped[id] = true
		}
		if x := m.byID[id]; x != nil {
			x.setStopped(m.stopped[id])
		}
	}
}

func (m *Manager) define(id string, value json.RawMessage) {
	if old := m.byID[id]; old != nil {
		if bytes.Equal(old.definition, value) {
			return
		}
		old.end()
		delete(m.byID, id)
	}
	if len(value) == 0 {
		return
	}
	x, err := m.spawn(id, value)
	if err != nil {
		m.config.Log.Error("this agent cannot read an exchange's definition, and does not run it", "exchange", id, "error", err)
		return
	}
	m.byID[id] = x
	x.setStopped(m.stopped[id])
}

// Close stops every exchange, and waits briefly for the copies that are on their way.
func (m *Manager) Close() {
	m.mu.Lock()
	m.closed = true
	for _, x := range m.byID {
		x.end()
	}
	m.mu.Unlock()
	ended := make(chan struct{})
	go func() {
		m.actors.Wait()
		close(ended)
	}()
	select {
	case <-ended:
	case <-time.After(closeGrace):
	}
}
