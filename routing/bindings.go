package routing

import (
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/cluster"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

// bindings is the durable table from topics to this agent's mailboxes. The
// registry calls it under its own lock, so it never calls the registry.
type bindings struct {
	store   *store.Store
	catalog *cluster.Catalog
	limit   int

	mu        sync.RWMutex
	table     topics.Table[*actors.Mailbox]
	mailboxes map[uint64]*actors.Mailbox // all that are not abandoned
	filters   map[*actors.Mailbox]map[topics.Filter]bool
	count     int
}

func newBindings(st *store.Store, catalog *cluster.Catalog, limit int) *bindings {
	return &bindings{
		store: st, catalog: catalog, limit: limit,
		mailboxes: map[uint64]*actors.Mailbox{}, filters: map[*actors.Mailbox]map[topics.Filter]bool{},
	}
}

const numberBytes = 8

func bindingKey(m *actors.Mailbox, f topics.Filter) string {
	return string(binary.BigEndian.AppendUint64(nil, m.Number())) + f.Key()
}

// load reads the table, and deletes the rows of ephemeral mailboxes, which are gone.
func (bs *bindings) load() error {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	reader, b := bs.store.NewReader(), bs.store.NewBatch()
	defer reader.Close()
	err := reader.Rows(store.Bindings, func(key string, _ []byte) error {
		f, ok := topics.ParseKey(key[min(numberBytes, len(key)):])
		if !ok {
			return errors.New("malformed binding")
		}
		if m := bs.mailboxes[binary.BigEndian.Uint64([]byte(key))]; m != nil {
			bs.bind(m, f)
		} else {
			b.DeleteRow(store.Bindings, key)
		}
		return nil
	})
	if err == nil {
		bs.store.Commit(b, nil)
	}
	return err
}

func (bs *bindings) open(m *actors.Mailbox) {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	bs.mailboxes[m.Number()] = m
}

func (bs *bindings) drop(m *actors.Mailbox, b *store.Batch) {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	for f := range bs.filters[m] {
		bs.unbind(m, f, b)
	}
	delete(bs.mailboxes, m.Number())
}

func (bs *bindings) bind(m *actors.Mailbox, f topics.Filter) {
	f.Text = strings.Clone(f.Text) // or it would pin the request that it came in
	if bs.filters[m] == nil {
		bs.filters[m] = map[topics.Filter]bool{}
	}
	bs.filters[m][f] = true
	bs.table.Add(f, m)
	bs.count++
	bs.catalog.SetBinding(m.Name(), f, true)
}

func (bs *bindings) unbind(m *actors.Mailbox, f topics.Filter, b *store.Batch) {
	if delete(bs.filters[m], f); len(bs.filters[m]) == 0 {
		delete(bs.filters, m)
	}
	bs.table.Remove(f, m)
	bs.count--
	bs.catalog.SetBinding(m.Name(), f, false)
	b.DeleteRow(store.Bindings, bindingKey(m, f))
}

// edit is a Rebinding in terms of filters.
type edit struct {
	replace           bool
	with, remove, add []topics.Filter
}

// outcome says of each filter that the edit touches whether it is bound afterwards.
func (e edit) outcome(current map[topics.Filter]bool) map[topics.Filter]bool {
	bound := map[topics.Filter]bool{}
	if e.replace {
		for f := range current {
			bound[f] = f.Pattern
		}
	}
	for _, f := range e.with {
		bound[f] = true
	}
	for _, f := range e.remove {
		bound[f] = false
	}
	for _, f := range e.add {
		bound[f] = true
	}
	return bound
}

// apply makes an edit whole or not at all. It calls done only if it returns no error.
func (bs *bindings) apply(m *actors.Mailbox, e edit, done func(error)) (changed bool, err error) {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	if bs.mailboxes[m.Number()] == nil {
		return false, mailbox.ErrNoMailbox.With("%q was abandoned", m.Name())
	}
	var added, removed []topics.Filter
	for f, bound := range e.outcome(bs.filters[m]) {
		if was := bs.filters[m][f]; bound && !was {
			added = append(added, f)
		} else if was && !bound {
			removed = append(removed, f)
		}
	}
	if more := len(added) - len(removed); more > 0 && bs.count+more > bs.limit {
		return false, mailbox.ErrLimit.With("this agent allows %d bindings (-max-bindings)", bs.limit)
	}

	var b *store.Batch
	if changed = len(added)+len(removed) > 0; changed {
		b = bs.store.NewBatch()
	}
	for _, f := range removed {
		bs.unbind(m, f, b)
	}
	for _, f := range added {
		bs.bind(m, f)
		b.SetRow(store.Bindings, bindingKey(m, f), nil)
	}
	bs.store.Commit(b, done)
	return changed, nil
}

func (bs *bindings) match(topic string, found []*actors.Mailbox) []*actors.Mailbox {
	bs.mu.RLock()
	defer bs.mu.RUnlock()
	return bs.table.Match(topic, found)
}

func (bs *bindings) of(m *actors.Mailbox) (literal, patterns []string) {
	bs.mu.RLock()
	for f := range bs.filters[m] {
		if f.Pattern {
			patterns = append(patterns, f.Text)
		} else {
			literal = append(literal, f.Text)
		}
	}
	bs.mu.RUnlock()
	slices.Sort(literal)
	slices.Sort(patterns)
	return literal, patterns
}

func (bs *bindings) figures() (count, literalTopics, boundMailboxes int) {
	bs.mu.RLock()
	defer bs.mu.RUnlock()
	return bs.count, bs.table.Topics(), len(bs.filters)
}
