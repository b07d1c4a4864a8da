package actors

import (
	"crypto/sha256"
	"errors"
	"fmt"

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
	// Sender, unless empty, is the identity of the agent, or shard, that From's stream
	// belongs to. An agent makes new streams as it goes, so a mailbox keeps only
	// the 32 of each sender that have the highest positions.
	Sender string
	// Request is set for a put that its agent will send again if the mailbox's leader changes.
	Request *Request
	// Moved is set for messages that cannot stay in the mailbox that they come from. See mailbox.State.AdmitMoved.
	Moved bool
	// Deliveries, unless nil, has the count of each message, which it keeps when its mailbox is converted.
	Deliveries []int
}

// Put stores messages. done gets an ID for each, or the zero ID for a
// duplicate that was left out. The caller bounds the bytes in flight.
func (m *Mailbox) Put(put Put, done func([]mailbox.ID, error)) {
	m.send(&putRequest{Put: put, done: done})
}

type putRequest struct {
	Put
	done    func([]mailbox.ID, error)
	key     string // IdempotencyKey, as this mailbox remembers it
	stored  []mailbox.Stored
	ids     []mailbox.ID
	outcome error // to report after the sync
}

func (r *putRequest) serve(c *core) {
	if r.Submitted != nil {
		c.submitted, r.Submitted = append(c.submitted, r.Submitted), nil
	}
	err := c.put(r)
	if r.stored == nil { // A repeat waits for the sync without its bodies, since a disk that hangs brings many.
		r.Messages = nil
	}
	switch {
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

// put adds a put's writes to the batch. A repeat has none but its position. It
// still waits for a sync, which cannot come before the first put's.
func (c *core) put(r *putRequest) error {
	if r.From != nil {
		if err := c.checkPosition(&r.Put); err != nil {
			return err
		}
	}
	r.key = c.scopedKey(&r.Put)
	if r.Request != nil {
		if known, err := c.earlierOutcome(r); known {
			return err
		}
	}
	if first, repeated := c.state.EarlierPut(c.now.Time, r.key); repeated {
		r.ids = c.idsOf(first)
	} else if err := c.admit(r); err != nil {
		return err
	}
	if r.From != nil {
		c.advancePosition(&r.Put)
	}
	if r.Request != nil {
		c.noteOutcome(r)
	}
	return nil
}

// scopedKey joins a put's idempotency key to its group, if the settings ask for that. The
// sender cannot, since another agent does not know them. The two can be too long for a key, so they are hashed.
func (c *core) scopedKey(put *Put) string {
	if put.IdempotencyKey == "" || len(put.Messages) == 0 || !c.mailbox.Settings().IdempotencyPerGroup {
		return put.IdempotencyKey
	}
	return fmt.Sprintf("group %x", sha256.Sum256([]byte(put.Messages[0].Group+" "+put.IdempotencyKey))) // No group holds a space.
}

func (c *core) idsOf(put mailbox.KeyedPut) []mailbox.ID {
	ids := make([]mailbox.ID, put.Count)
	for i, seq := range put.Seqs() {
		switch {
		case seq == 0:
		case put.Issuer.IsZero():
			ids[i] = c.store.ID(c.mailbox.number, seq)
		default:
			ids[i] = mailbox.NewID(put.Issuer.Tag(), put.Issuer.Number(), seq)
		}
	}
	return ids
}

// admit adds new messages to the state machine and the batch. Their idempotency
// key joins the same batch, since no flush comes before the request's record.
func (c *core) admit(r *putRequest) (err error) {
	bytes := 0
	for _, m := range r.Messages {
		bytes += m.Size()
	}
	for _, old := range r.Replaces {
		if old.ID != c.store.ID(old.ID.Number(), old.ID.Seq()) {
			return mailbox.ErrInternal.With("%s is on another log, so one write cannot move it", old.ID)
		}
	}
	if err := c.store.CheckRoom(c.now.Time, bytes); err != nil && !c.drainsDisk(r) {
		return err
	}
	if r.Moved {
		r.stored, err = c.state.AdmitMoved(c.now.Time, c.now.wall, r.Messages)
	} else {
		r.stored, err = c.state.AdmitKeyed(c.now.Time, c.now.wall, r.key, r.Messages, r.SkipDuplicates)
	}
	if err != nil {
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
	c.carryDeliveries(r)
	return nil
}

// drainsDisk reports whether a put is a conversion's only batch in its transit mailbox. That may
// pass -min-free-disk, since nobody can take the messages until they have been handed over.
func (c *core) drainsDisk(r *putRequest) bool {
	return r.Moved && c.mailbox.Settings().Transit && c.state.Summary().Messages() == 0 && len(c.unsynced()) == 0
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
