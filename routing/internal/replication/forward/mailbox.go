package forward

import (
	"cmp"
	"context"
	"sync/atomic"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/bindings"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
)

// Mailbox is the handle.Mailbox of a replicated mailbox.
type Mailbox struct {
	session  *session
	name     string
	number   uint64
	settings atomic.Pointer[mailbox.Settings]
	gone     atomic.Bool
	bound    bindings.Set // guarded by the directory's lock
	leases   leases
}

// Name returns the mailbox's name.
func (m *Mailbox) Name() string { return m.name }

// Shard returns the shard that the mailbox is in.
func (m *Mailbox) Shard() store.Shard { return m.session.shard }

// Settings returns those that the leader last told of.
func (m *Mailbox) Settings() mailbox.Settings { return *m.settings.Load() }

// Gone reports whether the mailbox is known to have been abandoned.
func (m *Mailbox) Gone() bool { return m.gone.Load() }

func (m *Mailbox) request(op protocol.Op, args *protocol.Arguments) *protocol.Request {
	return &protocol.Request{Op: op, Mailbox: m.number, Args: args}
}

// Put stores messages once, however often it has to be sent.
func (m *Mailbox) Put(put actors.Put, done func([]mailbox.ID, error)) {
	if len(put.Replaces) > 0 {
		m.move(put, done)
		return
	}
	if put.Submitted != nil {
		put.Submitted()
	}
	request := &protocol.Request{Op: protocol.Put, Mailbox: m.number, Put: &protocol.PutArguments{
		Messages: put.Messages, SkipDuplicates: put.SkipDuplicates, IdempotencyKey: put.IdempotencyKey, From: put.From, Sender: put.Sender,
		Moved: put.Moved, Deliveries: put.Deliveries,
	}}
	m.session.start(request, false, func(reply *protocol.Reply) { done(reply.IDs, reply.Error.Err()) })
}

// move begins on the log that holds the replaced message, since only a write there can delete it. It yields no IDs.
func (m *Mailbox) move(put actors.Put, done func([]mailbox.ID, error)) {
	c, source := m.session.client, put.Replaces[0].ID.Number()
	moved := func(err error) { done(nil, err) }
	shard, isReplicated := store.ShardOf(source)
	if !isReplicated {
		c.transfer.Deliver(m.name, put, moved)
		return
	}
	if put.Submitted != nil {
		put.Submitted()
	}
	c.sessions[shard].run(&protocol.Request{Op: protocol.Move, Mailbox: source, Args: &protocol.Arguments{
		Name: m.name, Messages: put.Messages, Deliveries: put.Replaces,
	}}, moved)
}

// Settle acks, nacks, extends or removes a message.
func (m *Mailbox) Settle(how mailbox.Settlement, done func(error)) {
	m.session.run(&protocol.Request{Op: protocol.Settle, Mailbox: m.number, Settle: &protocol.Settlement{
		Seq: how.ID.Seq(), Verb: how.Verb, For: how.For, Delivery: how.Delivery, Token: how.Token, Reason: how.Reason,
	}}, m.leases.settling(how, done))
}

// Return puts back messages that never reached their consumer.
func (m *Mailbox) Return(deliveries []mailbox.Delivery) {
	for _, d := range deliveries {
		m.leases.remove(d.ID.Seq(), d.Token)
	}
	m.session.giveBack(deliveries)
}

// Release ends a holder's leases.
func (m *Mailbox) Release(holder mailbox.Holder, done func(error)) {
	m.session.run(m.request(protocol.Release, &protocol.Arguments{Holder: holder, Uncounted: m.session.client.stopping.Load()}), done)
}

// KeepInUse is actors.Mailbox.KeepInUse.
func (m *Mailbox) KeepInUse() { m.session.run(m.request(protocol.KeepInUse, nil), nil) }

// Flush calls done once all earlier requests are served and durable.
func (m *Mailbox) Flush(done func(error)) { m.session.run(m.request(protocol.Flush, nil), done) }

// Stats asks the leader.
func (m *Mailbox) Stats(ctx context.Context) (actors.Stats, error) {
	results, err := m.session.ask(ctx, m.request(protocol.Stats, nil))
	if results.Stats == nil {
		return actors.Stats{}, cmp.Or[error](err, mailbox.ErrInternal.With("the leader of %q sent no figures", m.name))
	}
	return *results.Stats, nil
}

// Waiters lists who waits, on any agent.
func (m *Mailbox) Waiters(ctx context.Context) ([]actors.Waiting, error) {
	results, err := m.session.ask(ctx, m.request(protocol.Waiters, nil))
	return results.Waiters, err
}

// Purge removes every message, once, however often it has to be sent.
func (m *Mailbox) Purge(ctx context.Context) (int, error) {
	results, err := m.session.ask(ctx, m.request(protocol.Purge, new(protocol.Arguments)))
	return results.Count, err
}

// AdoptPositions is actors.Mailbox.AdoptPositions.
func (m *Mailbox) AdoptPositions(ctx context.Context, positions map[string]uint64) error {
	_, err := m.session.await(ctx, m.request(protocol.AdoptPositions, &protocol.Arguments{Positions: positions}))
	return err
}

// AdoptKeyedPuts is actors.Mailbox.AdoptKeyedPuts.
func (m *Mailbox) AdoptKeyedPuts(ctx context.Context, puts []mailbox.KeyedPut) error {
	_, err := m.session.await(ctx, m.request(protocol.AdoptKeyedPuts, &protocol.Arguments{KeyedPuts: puts}))
	return err
}

// Converted lets the puts through that have waited since Client.Convert.
func (m *Mailbox) Converted() { m.session.run(m.request(protocol.Converted, nil), nil) }
