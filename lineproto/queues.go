package lineproto

import (
	"cmp"
	"errors"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

// maxConsumers bounds one connection's consumers, each of which may keep
// mailbox.ConsumerBytes of messages from the others.
const maxConsumers = 1000

func (c *connection) consume(r request, answer *reply) error {
	a, err := parseConsume(r.data)
	if err != nil {
		return err
	}
	if a.deleteUnused != nil && mailbox.IsSystem(a.queue) { // before its events change
		return mailbox.ErrInvalid.With("%.255q is the system's, and cannot be deleted", a.queue)
	}
	old := c.consumer(r.id)
	if old == nil && c.consumerCount() >= maxConsumers {
		return slug(mailbox.ErrLimit.With("a connection has at most %d consumers", maxConsumers), "too-many-consumers")
	}
	if err = c.addConsumer(r, a, old, answer); err == nil && old != nil {
		old.close(nil) // afterwards, or its queue might count as unused
	}
	return err
}

// addConsumer starts a consumer, which takes the ID of old unless that is nil.
func (c *connection) addConsumer(r request, a consumeArguments, old *consumer, answer *reply) error {
	s := c.server
	defer s.queues.lock(a.queue)()
	rebound, err := c.bind(a.queue, a.events)
	if err != nil {
		return err
	}
	reset, err := c.setDeleteUnused(a.queue, a.deleteUnused)
	if err != nil {
		return err
	}
	k := newConsumer(c, strings.Clone(r.id), a)
	if rebound || reset {
		s.notify(a.queue, c.describe(a.queue), old)
	}
	// A consumer that named all the events knows them. After --add, even one that
	// changed nothing, MQKS's client needs the update to consume again when it reconnects.
	if reset || len(a.events.Add) > 0 {
		k.notify(c.describe(a.queue))
	}
	if r.confirm {
		answer.holdBack(k)
	}
	if err := k.start(a.prefetch); err != nil {
		return err
	}
	c.pipeline.Flush(a.queue, func(err error) {
		refusal := k.started()
		if refusal == nil && errors.Is(err, mailbox.ErrUnavailable) {
			c.cancel() // The consumer may yet start, under an ID that its client has given up.
		}
		answer.settled(cmp.Or(refusal, err))
	})
	return nil
}

// bind makes a queue if it is missing, and changes its events.
func (c *connection) bind(queue string, change routing.Rebinding) (changed bool, err error) {
	if err := c.session.CheckRebinding(queue, change); err != nil {
		return false, err
	}
	if _, err := c.pipeline.Declare(queue, mailbox.Settings{}); err != nil {
		return false, err
	}
	return c.pipeline.Rebind(queue, change)
}

// setDeleteUnused applies a consume's flag, or its absence. A user who may consume
// but not manage the queue cannot clear the setting, and need not repeat it.
func (c *connection) setDeleteUnused(queue string, after *time.Duration) (changed bool, err error) {
	if after == nil && c.session.Check(access.Take, queue) != nil {
		return false, nil
	}
	settings, err := c.session.Settings(queue)
	if old := settings.DeleteWhenUnused; err != nil || old == after || old != nil && after != nil && *old == *after {
		return false, err
	}
	return true, c.pipeline.Configure(queue, func(s *mailbox.Settings) error {
		s.DeleteWhenUnused = after
		return nil
	})
}

func (c *connection) rebind(r request, answer *reply) error {
	queue, change, err := parseRebind(r.data)
	if err != nil {
		return err
	}
	s := c.server
	defer s.queues.lock(queue)()
	changed, err := c.bind(queue, change)
	if err != nil {
		return err
	}
	if changed && len(s.consumersOf(queue)) > 0 {
		s.notify(queue, c.describe(queue), nil)
	}
	c.pipeline.Sync(answer.finish)
	return nil
}

func (c *connection) deleteQueue(r request, answer *reply) error {
	queue, s := r.data, c.server
	defer s.queues.lock(queue)()
	events, _, _ := c.session.Bindings(queue)
	settings, _ := c.session.Settings(queue)
	switch err := c.pipeline.Abandon(queue, actors.KeepReferrers); {
	case errors.Is(err, mailbox.ErrNoMailbox) || errors.Is(err, mailbox.ErrInvalid) && !mailbox.IsSystem(queue):
		// It matches no queue, and deletes nothing.
	case err != nil:
		return err
	default:
		if len(events) > 0 {
			s.notify(queue, notice(queue, nil, settings.DeleteWhenUnused), nil)
		}
		for _, k := range s.consumersOf(queue) {
			k.close(nil) // During a conversion it may be on the other mailbox of this name, which does not end it.
		}
	}
	c.pipeline.Sync(answer.finish)
	return nil
}
