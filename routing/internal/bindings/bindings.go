// Package bindings is the durable table from topics to the mailboxes on this
// agent. It imports package mailbox, its store, and package topics.
package bindings

import (
	"encoding/binary"
	"errors"
	"maps"
	"strings"
	"sync"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

// Mailbox is what the table needs to know of a mailbox.
type Mailbox interface {
	comparable
	Name() string
	// Number identifies the mailbox on the disk.
	Number() uint64
}

// Watcher is told of each binding that comes or goes, with the table locked.
type Watcher func(name string, f topics.Filter, bound bool)

// Table holds the bindings of mailboxes of type M. It is safe for concurrent use.
// Open and Drop run under the registry's lock, so the table never calls the registry.
type Table[M Mailbox] struct {
	store   *store.Store
	limit   int
	changed Watcher

	mu        sync.RWMutex
	topics    topics.Table[M]
	mailboxes map[uint64]M // all that are open, by number
	filters   map[M]Set
	count     int
}

// New returns an empty table that allows limit bindings.
func New[M Mailbox](st *store.Store, limit int, changed Watcher) *Table[M] {
	return &Table[M]{store: st, limit: limit, changed: changed, mailboxes: map[uint64]M{}, filters: map[M]Set{}}
}

// A row's key is the mailbox's number, then the filter's key.
const numberBytes = 8

func rowKey(number uint64, f topics.Filter) string {
	return string(binary.BigEndian.AppendUint64(nil, number)) + f.Key()
}

// Load reads the bindings of the open mailboxes. It deletes all other rows, which
// belonged to the ephemeral mailboxes of the last run.
func (t *Table[M]) Load() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	reader, b := t.store.NewReader(), t.store.NewBatch()
	defer reader.Close()
	err := reader.Rows(store.Bindings, func(key string, _ []byte) error {
		f, ok := topics.ParseKey(key[min(numberBytes, len(key)):])
		if !ok {
			return errors.New("malformed binding")
		}
		if m, open := t.mailboxes[binary.BigEndian.Uint64([]byte(key))]; open {
			t.bind(m, f)
		} else {
			b.DeleteRow(store.Bindings, key)
		}
		return nil
	})
	if err == nil {
		t.store.Commit(b, nil)
	}
	return err
}

// Open lets a mailbox have bindings.
func (t *Table[M]) Open(m M) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.mailboxes[m.Number()] = m
}

// Drop undoes Open, and deletes the mailbox's bindings in the batch that abandons it.
func (t *Table[M]) Drop(m M, b *store.Batch) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for f := range t.filters[m] {
		t.unbind(m, f, b)
	}
	delete(t.mailboxes, m.Number())
}

func (t *Table[M]) bind(m M, f topics.Filter) {
	f.Text = strings.Clone(f.Text) // or it would pin the request that it came in
	if t.filters[m] == nil {
		t.filters[m] = Set{}
	}
	t.filters[m][f] = true
	t.topics.Add(f, m)
	t.count++
	t.changed(m.Name(), f, true)
}

func (t *Table[M]) unbind(m M, f topics.Filter, b *store.Batch) {
	if delete(t.filters[m], f); len(t.filters[m]) == 0 {
		delete(t.filters, m)
	}
	t.topics.Remove(f, m)
	t.count--
	t.changed(m.Name(), f, false)
	b.DeleteRow(store.Bindings, rowKey(m.Number(), f))
}

// Apply makes an edit whole or not at all. Unless it returns an error, it calls
// done, which may be nil, after the sync.
func (t *Table[M]) Apply(m M, e Edit, done func(error)) (changed bool, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, open := t.mailboxes[m.Number()]; !open {
		return false, mailbox.ErrNoMailbox.With("%q was abandoned", m.Name())
	}
	added, removed := e.Diff(t.filters[m])
	if more := len(added) - len(removed); more > 0 && t.count+more > t.limit {
		return false, mailbox.ErrLimit.With("this agent allows %d bindings (-max-bindings)", t.limit)
	}

	var b *store.Batch
	if changed = len(added)+len(removed) > 0; changed {
		b = t.store.NewBatch()
	}
	for _, f := range removed {
		t.unbind(m, f, b)
	}
	for _, f := range added {
		t.bind(m, f)
		b.SetRow(store.Bindings, rowKey(m.Number(), f), nil)
	}
	t.store.Commit(b, done)
	return changed, nil
}

// RemoveIf removes those of a mailbox's bindings that are unwanted, which is asked with the table locked.
func (t *Table[M]) RemoveIf(m M, unwanted func(topics.Filter) bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	var b *store.Batch
	for f := range t.filters[m] {
		if !unwanted(f) {
			continue
		}
		if b == nil {
			b = t.store.NewBatch()
		}
		t.unbind(m, f, b)
	}
	if b != nil {
		t.store.Commit(b, nil)
	}
}

// Match appends the mailboxes that are bound to a topic, each once.
func (t *Table[M]) Match(topic string, found []M) []M {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.topics.Match(topic, found)
}

// Of returns a copy of a mailbox's bindings.
func (t *Table[M]) Of(m M) Set {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return maps.Clone(t.filters[m])
}

// Counts returns the number of bindings, of topics that are bound literally, and
// of mailboxes that have a binding.
func (t *Table[M]) Counts() (bindings, literalTopics, boundMailboxes int) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.count, t.topics.Topics(), len(t.filters)
}
