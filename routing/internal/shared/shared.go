// Package shared is a durable map that all agents of a cluster converge on.
// The last writer wins, and a deletion leaves a tombstone, so that an agent
// that was away cannot bring a key back. It imports only mailbox/store.
package shared

import (
	"cmp"
	"encoding/json"
	"hash/fnv"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/mailbox/store"
)

// Entry is one key's latest write. Its JSON is a row of store.Shared.
type Entry struct {
	Key string `json:"key"`
	// Value is JSON, or empty for a tombstone.
	Value json.RawMessage `json:"value,omitempty"`
	// Stamp is the writer's wall clock in Unix nanoseconds, but always above the
	// stamp that it replaced: a slow clock cannot lose to what it has seen.
	Stamp int64 `json:"stamp"`
	// Writer is an agent's identity. It breaks ties.
	Writer string `json:"writer"`
}

func (e Entry) newerThan(old Entry) bool {
	return cmp.Or(cmp.Compare(e.Stamp, old.Stamp), cmp.Compare(e.Writer, old.Writer)) > 0
}

func (e Entry) hash() uint64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte(e.Key + "\x00" + e.Writer + strconv.FormatInt(e.Stamp, 10)))
	return h.Sum64()
}

// Map is safe for concurrent use.
type Map struct {
	store *store.Store

	mu       sync.Mutex
	entries  map[string]Entry
	digest   uint64
	watchers []watcher
	updated  func()
}

type watcher struct {
	prefix  string
	changed func(name string, value json.RawMessage)
}

// Load reads the map from the store.
func Load(st *store.Store) (*Map, error) {
	m := &Map{store: st, entries: map[string]Entry{}}
	reader := st.NewReader()
	defer reader.Close()
	return m, reader.Rows(store.Shared, func(_ string, value []byte) error {
		var e Entry
		err := json.Unmarshal(value, &e)
		m.remember(e)
		return err
	})
}

func (m *Map) remember(e Entry) {
	if old, ok := m.entries[e.Key]; ok {
		m.digest ^= old.hash()
	}
	m.entries[e.Key] = e
	m.digest ^= e.hash()
}

// Watch has changed called for every later change, from here or from another
// agent, to a key with this prefix. It gets the rest of the key, and an empty
// value for a deletion. It runs with the Map locked, before the change is
// committed: what it commits itself is on the disk first.
func (m *Map) Watch(prefix string, changed func(name string, value json.RawMessage)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.watchers = append(m.watchers, watcher{prefix, changed})
}

// OnUpdate has updated called after each Update, with the Map locked.
func (m *Map) OnUpdate(updated func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.updated = updated
}

// Get returns a key's value, which is empty if there is none.
func (m *Map) Get(key string) json.RawMessage {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.entries[key].Value
}

// Entries returns all entries, tombstones too, in no order.
func (m *Map) Entries() []Entry {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Collect(maps.Values(m.entries))
}

// Digest is the same on two agents when their maps are.
func (m *Map) Digest() uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.digest
}

// Update replaces a key's value with what change makes of it. An empty result
// deletes the key. The change is durable after the store's next Sync.
func (m *Map) Update(key string, change func(old json.RawMessage) (json.RawMessage, error)) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	old := m.entries[key]
	value, err := change(old.Value)
	if err != nil {
		return err
	}
	if m.updated != nil {
		defer m.updated()
	}
	return m.apply(Entry{key, value, max(time.Now().UnixNano(), old.Stamp+1), m.store.Identity()})
}

// Merge takes in another agent's entries, in the order of their writing, which
// watchers of several keys rely on.
func (m *Map) Merge(entries []Entry) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, e := range slices.SortedFunc(slices.Values(entries), func(a, b Entry) int { return cmp.Compare(a.Stamp, b.Stamp) }) {
		if !e.newerThan(m.entries[e.Key]) {
			continue
		}
		if err := m.apply(e); err != nil {
			return err
		}
	}
	return nil
}

func (m *Map) apply(e Entry) error {
	row, err := json.Marshal(e)
	if err != nil {
		return err
	}
	m.remember(e)
	for _, w := range m.watchers {
		if name, ok := strings.CutPrefix(e.Key, w.prefix); ok {
			w.changed(name, e.Value)
		}
	}
	b := m.store.NewBatch()
	b.SetRow(store.Shared, e.Key, row)
	m.store.Commit(b, nil)
	return nil
}
