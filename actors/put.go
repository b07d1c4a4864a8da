package actors

import (
	"errors"
	"slices"

	"github.com/lyra-mq/lyra/mailbox"
)

// reserveSeqs is how many sequence numbers one write reserves. A restart skips
// what is left of them, so no ID is issued twice though the mailbox was empty.
const reserveSeqs = 1 << 16

// Put is one atomic batch of messages.
type Put struct {
	Messages []*mailbox.Message
	// SkipDuplicates leaves out what Dedup refuses, instead of failing the batch.
	SkipDuplicates bool
	// Replaces makes the put a move: the same write deletes these messages of
	// another mailbox's. The caller holds their leases, and acks them afterwards.
	Replaces []mailbox.Delivery
	// From is set for a batch from another agent's outbox.
	From *Position
	// Submitted, if set, is called once the put is refused or is with the store.
	// See store.Store.Gather.
	Submitted func()
	// IdempotencyKey, unless empty, makes the put safe to repeat. Within the
	// mailbox's window a repeat stores nothing, and gets the IDs of the first
	// put, however many messages it has itself. Transit mailboxes ignore it.
	IdempotencyKey string
}

// Position is a batch's place in a stream of batches that must each be stored
// once, and in order. The mailbox stores Last with the batch.
type Position struct {
	Stream string
	// After is the Last of the batch before, or 0 if that one is settled.
	After, Last uint64
}

// The outcomes of a Put with a Position that is not the next.
var (
	ErrStoredBefore = errors.New("the batch was stored before")
	ErrOutOfTurn    = errors.New("the batch before this one was not stored")
)

// Put stores messages. done gets an ID for each, or the zero ID for a
// duplicate that was left out. The caller bounds the bytes in flight.
func (m *Mailbox) Put(put Put, done func([]mailbox.ID, error)) {
	m.send(&putRequest{Put: put, done: done})
}

type putRequest struct {
	Put
	done    func([]mailbox.ID, error)
	stored  []mailbox.Stored
	ids     []mailbox.ID
	outcome error // to report after the sync
}

func (r *putRequest) serve(c *core) {
	if r.Submitted != nil {
		c.submitted, r.Submitted = append(c.submitted, r.Submitted), nil
	}
	switch err := c.put(r); {
	case err == nil:
		c.await(r)
	case errors.Is(err, ErrStoredBefore) || errors.Is(err, mailbox.ErrDuplicate):
		// Both say that the message is there, which holds only after the first copy's sync.
		r.outcome = err
		c.await(r)
	default:
		r.fail(err)
	}
}

func (c *core) put(r *putRequest) (err error) {
	if from := r.From; from != nil {
		if at := c.ledger.Positions[from.Stream]; from.Last <= at {
			return ErrStoredBefore
		} else if from.After > at {
			return ErrOutOfTurn
		}
	}
	bytes := 0
	for _, m := range r.Messages {
		bytes += m.Size()
	}
	if err := c.store.CheckRoom(c.now.Time, bytes); err != nil {
		return err
	}
	if r.stored, err = c.state.Admit(c.now.Time, c.now.wall, r.Messages, r.SkipDuplicates); err != nil {
		return err
	}

	b, number := c.writes(), c.mailbox.number
	r.ids = make([]mailbox.ID, len(r.stored))
	for i, stored := range r.stored {
		if stored.Seq == 0 {
			continue
		}
		if stored.Seq >= c.ledger.Reserved {
			c.ledger.Reserved = stored.Seq + reserveSeqs
			b.Reserve(number, c.ledger.Reserved)
		}
		b.Put(number, stored, r.Messages[i])
		r.ids[i] = c.store.ID(number, stored.Seq)
	}
	for _, old := range r.Replaces {
		b.Remove(old.ID.Number(), mailbox.Removal{Seq: old.ID.Seq(), Size: uint32(old.Size()), Marked: true})
	}
	if from := r.From; from != nil {
		if c.ledger.Positions == nil {
			c.ledger.Positions = map[string]uint64{}
		}
		c.ledger.Positions[from.Stream] = from.Last
		if !slices.Contains(c.advanced, from.Stream) {
			c.advanced = append(c.advanced, from.Stream)
		}
	}
	return nil
}

func (r *putRequest) synced(c *core) {
	c.state.Reveal(c.now.Time, r.stored)
	if c.mailbox.ending.Load() {
		return
	}
	for i, stored := range r.stored {
		if stored.Seq != 0 {
			c.addToCache(stored, r.Messages[i])
		}
	}
}

func (r *putRequest) answer(err error) {
	if err == nil {
		err = r.outcome
	}
	if err != nil {
		r.ids = nil
	}
	if done := r.done; done != nil {
		r.done = nil
		done(r.ids, err)
	}
}

func (r *putRequest) fail(err error) {
	if r.Submitted != nil {
		r.Submitted()
	}
	r.answer(err)
}
