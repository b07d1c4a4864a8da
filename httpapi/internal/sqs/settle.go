package sqs

import (
	"errors"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

// settling is one of the two things that can be done with a receipt handle.
type settling struct {
	// plan returns the settlement that an entry asks for.
	plan func(q *queue, e *entry, h handle) (mailbox.Settlement, error)
	// judge turns the model's refusal of it into SQS's outcome, which may be success.
	judge func(c *call, q *queue, id mailbox.ID, err error) error
}

var (
	deleting = settling{planDelete, judgeDelete}
	changing = settling{planChange, judgeChange}
)

func deleteMessage(c *call) error         { return deleting.one(c) }
func deleteMessageBatch(c *call) error    { return deleting.batch(c) }
func changeVisibility(c *call) error      { return changing.one(c) }
func changeVisibilityBatch(c *call) error { return changing.batch(c) }

// planDelete lets a standard queue's handle delete after its lease has run out, unless another has begun.
func planDelete(q *queue, _ *entry, h handle) (mailbox.Settlement, error) {
	how := mailbox.Settlement{ID: h.id, Token: h.token, Verb: mailbox.RemoveUnleased}
	if q.fifo() {
		how.Verb = mailbox.Ack
	}
	return how, nil
}

// judgeDelete lets a delete succeed if the message has gone, or another consumer holds it.
// That leaves the FIFO message whose lease has run out, and which waits for its next, and the
// message of a converted queue, which may be on another agent or have a new ID.
func judgeDelete(c *call, q *queue, id mailbox.ID, err error) error {
	if errors.Is(err, mailbox.ErrStale) && q.fifo() {
		var d mailbox.Delivery
		if d, err = c.Session.PeekID(c.Context(), id); err == nil && d.Phase != mailbox.Leased {
			return invalidParameter.with("the receipt handle has expired: the message is visible again, and was not deleted")
		}
	}
	missing := errors.Is(err, mailbox.ErrNoMessage) || errors.Is(err, mailbox.ErrNoMailbox)
	if missing && q.settings.Replicated && routing.IsLocalID(id) {
		return invalidHandle.with("the receipt handle is from before the queue was replicated, and its message may be delivered again")
	}
	if errors.Is(err, mailbox.ErrStale) || errors.Is(err, mailbox.ErrNoMessage) {
		return nil
	}
	return err
}

func planChange(_ *queue, e *entry, h handle) (how mailbox.Settlement, err error) {
	if e.VisibilityTimeout == nil {
		return how, errMissing("VisibilityTimeout")
	}
	timeout, err := visibilityBounds.read("VisibilityTimeout", e.VisibilityTimeout, 0)
	if err != nil {
		return how, err
	}
	if timeout == 0 {
		return mailbox.Settlement{ID: h.id, Token: h.token, Verb: mailbox.Nack, Reason: "visibility timeout set to 0"}, nil
	}
	if left := visibilityBounds.high - int64(time.Since(time.UnixMilli(h.received))/time.Second); timeout > left {
		return how, invalidParameter.with("a message stays hidden for at most 12 hours after its receive, so VisibilityTimeout can be at most %d", max(left, 0))
	}
	return mailbox.Settlement{ID: h.id, Token: h.token, Verb: mailbox.Extend, For: seconds(timeout)}, nil
}

// judgeChange lets an expired or older handle succeed, though it changes nothing.
func judgeChange(_ *call, _ *queue, _ mailbox.ID, err error) error {
	switch {
	case errors.Is(err, mailbox.ErrStale):
		return nil
	case errors.Is(err, mailbox.ErrNoMessage):
		return invalidParameter.with("the message of this receipt handle is no longer in the queue")
	}
	return err
}

// source returns the queue whose messages the request settles.
func (c *call) source() (queue, error) {
	q, err := c.queue()
	if err != nil {
		return queue{}, err
	}
	return q, c.Session.Check(access.Consume, q.name) // here, so that a batch is refused whole
}

func (s settling) prepare(c *call, q *queue, e *entry) (mailbox.Settlement, error) {
	h, err := c.readHandle(q.name, e)
	if err != nil {
		return mailbox.Settlement{}, err
	}
	how, err := s.plan(q, e, h)
	if err == nil && q.fifo() {
		c.server.attempts.forget(h)
	}
	return how, err
}

func (s settling) one(c *call) error {
	q, err := c.source()
	if err != nil {
		return err
	}
	how, err := s.prepare(c, &q, &c.in.entry)
	if err != nil {
		return err
	}
	return s.judge(c, &q, how.ID, c.Session.Settle(c.Context(), how))
}

func (s settling) batch(c *call) error {
	q, err := c.source()
	if err != nil {
		return err
	}
	if err := checkEntries(c.in.Entries); err != nil {
		return err
	}
	runBatch(c, func(e *entry) (mailbox.Settlement, error) { return s.prepare(c, &q, e) }, func(all []mailbox.Settlement) []error {
		outcomes := c.Session.SettleAll(c.Context(), all)
		for i, err := range outcomes {
			outcomes[i] = s.judge(c, &q, all[i].ID, err)
		}
		return outcomes
	}, nil)
	return nil
}
