package routing

import (
	"context"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/access"
	"github.com/lyra-mq/lyra/routing/internal/backpressure"
)

// Put is one atomic batch for a mailbox on any agent. The router keeps the
// messages, and fills in their timestamps where they have none.
type Put struct {
	// Mailbox may also be one of the commands ":subscribe", ":unsubscribe" and ":publish".
	Mailbox  string
	Messages []*mailbox.Message
	// Everywhere gives a copy to each agent that has a mailbox of this name.
	// Otherwise there is one copy, on this agent if it has the mailbox.
	Everywhere bool
	// Create declares the mailbox here if no agent has it.
	Create bool
	// SkipDuplicates leaves out what dedup refuses, instead of failing the batch.
	SkipDuplicates bool
	// IdempotencyKey, of up to 255 bytes, makes the put safe to repeat. Each mailbox
	// that gets a copy remembers the key for its idempotency window. A repeat stores
	// nothing there, and is answered with the first put's IDs.
	IdempotencyKey string
}

// Receipt says that messages are on a disk.
type Receipt struct {
	// IDs has one for each message, or the zero ID for a duplicate that was left
	// out. It is empty after a command. After a repeat, it has the first put's IDs.
	IDs []mailbox.ID
	// Queued means that another agent did not answer in time, and that an outbox
	// will deliver later. The IDs may then be those in the outbox.
	Queued bool
	// Copies counts the copies that a publish made, queued ones included. It is
	// zero after any other put.
	Copies int
}

// Put stores messages.
func (s *Session) Put(ctx context.Context, put Put) (Receipt, error) {
	return actors.Await(ctx, func(done func(Receipt, error)) { s.single().Put(put, done) })
}

// PutEach makes several puts, in their order, that can share a sync. It returns the
// outcome of each: one that fails does not stop the others.
func (s *Session) PutEach(puts []Put) ([]Receipt, []error) {
	receipts, outcomes := make([]Receipt, len(puts)), make([]error, len(puts))
	var answered sync.WaitGroup
	answered.Add(len(puts))
	// The next commit waits until all are queued, or the first would be synced alone.
	queued := s.router.store.Gather(1)
	for i, put := range puts {
		s.single().Put(put, func(receipt Receipt, err error) {
			receipts[i], outcomes[i] = receipt, err
			answered.Done()
		})
	}
	queued()
	answered.Wait()
	return receipts, outcomes
}

// Put is Session.Put.
func (p Pipeline) Put(put Put, done func(Receipt, error)) {
	if done == nil {
		done = func(Receipt, error) {}
	}
	s, r := p.session, p.session.router
	bytes, err := r.prepare(put.Messages)
	if err == nil {
		err = mailbox.CheckIdempotencyKey(put.IdempotencyKey)
	}
	if err != nil {
		done(Receipt{}, err)
		return
	}
	if mailbox.IsReserved(put.Mailbox) {
		p.command(put, done)
		return
	}
	var buffer [1]destination
	var to []destination
	if err = s.user.Check(access.Put, put.Mailbox); err == nil {
		to, err = r.resolve(context.Background(), put, buffer[:0])
	}
	if err != nil {
		done(Receipt{}, err)
		return
	}
	batch := actors.Put{Messages: put.Messages, SkipDuplicates: put.SkipDuplicates, IdempotencyKey: put.IdempotencyKey}
	r.send(to, batch, p.window.Charge(bytes), direct, done)
}

// prepare checks messages against the limits, stamps them, and returns their cost in flight.
func (r *Router) prepare(messages []*mailbox.Message) (bytes int, err error) {
	if len(messages) == 0 {
		return 0, mailbox.ErrInvalid.With("the batch has no messages")
	}
	if bytes, err = r.config.Limits.CheckBatch(messages); err != nil {
		return 0, err
	}
	now := time.Now().UTC()
	for _, m := range messages {
		if m.Timestamp.IsZero() {
			m.Timestamp = now
		}
	}
	return bytes + (len(messages)-1)*backpressure.RequestCost, nil
}
