package actors

import (
	"context"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

// Storage is where a registry's mailboxes are kept: the agent's store, or a shard
// of replicated mailboxes. The methods mean what store.Store's do. For a shard,
// a commit is "synced" once a majority of its holders has synced it.
type Storage interface {
	NewBatch() *store.Batch
	Commit(b *store.Batch, synced func(error))
	NewReader() *store.Reader
	// Mailboxes is store.Reader.Mailboxes for those that are kept here.
	Mailboxes(reader *store.Reader) (defined []store.Definition, orphans []uint64, err error)

	Now() (mailbox.Time, time.Time)
	ID(number, seq uint64) mailbox.ID
	FirstSeq() uint64
	LastNumber() uint64

	CheckRoom(now mailbox.Time, bytes int) error
	Account(delta int64)
	Fail(err error)
}

// localStorage is the agent's store, as far as it holds local mailboxes.
type localStorage struct{ *store.Store }

func (localStorage) Mailboxes(reader *store.Reader) ([]store.Definition, []uint64, error) {
	return reader.LocalMailboxes()
}

// syncOf commits a batch, or nothing, and waits.
func syncOf(storage Storage, b *store.Batch) error {
	return AwaitErr(context.Background(), func(done func(error)) { storage.Commit(b, done) })
}

// Elsewhere is the mailboxes in other Storages that a registry's may name for their dead letters.
type Elsewhere interface {
	// Has must not call the Registry.
	Has(name string) bool
	// Put is Mailbox.Put for a move from this registry's Storage.
	Put(name string, put Put, done func([]mailbox.ID, error))
}

// SetElsewhere lets dead letters go to other Storages. Until it is called they wait.
func (r *Registry) SetElsewhere(e Elsewhere) { r.elsewhere.Store(&e) }

// elsewhereWith returns the Elsewhere if it has a name, or else nil.
func (r *Registry) elsewhereWith(name string) Elsewhere {
	if e := r.elsewhere.Load(); e != nil && (*e).Has(name) {
		return *e
	}
	return nil
}

// putByName prefers this registry's own mailbox, to which a move is one write.
func (r *Registry) putByName(name string, put Put, done func([]mailbox.ID, error)) {
	if m := r.Lookup(name); m != nil {
		m.Put(put, done)
	} else if e := r.elsewhereWith(name); e != nil {
		e.Put(name, put, done)
	} else {
		done(nil, mailbox.ErrNoMailbox)
	}
}
