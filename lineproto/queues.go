package lineproto

import (
	"cmp"
	"errors"
	"slices"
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
	s.mu.Lock()
	defer s.mu.Unlock()
	rebound, reset, err := c.prepareQueue(a)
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
	c.pipeline.Flush(a.queue, func(err error) { answer.settled(cmp.Or(k.started(), err)) })
	return nil
}

// prepareQueue brings a queue in line with the arguments of a consume, and reports
// whether that changed its events, and its delete-when-unused setting.
func (c *connection) prepareQueue(a consumeArguments) (rebound, reset bool, err error) {
	if refusal := c.session.Check(access.Take, a.queue); refusal != nil {
		return false, false, c.checkUnchanged(a, refusal)
	}
	if rebound, err = c.bind(a.queue, a.events); err == nil {
		reset, err = c.setDeleteUnused(a.queue, a.deleteUnused)
	}
	return rebound, reset, err
}

// checkUnchanged checks the consume of a user who may not manage the queue. It may
// repeat what is so already, as a client does after an update. Arguments that would
// change the queue get the refusal.
func (c *connection) checkUnchanged(a consumeArguments, refusal error) error {
	if err := c.session.Check(access.Consume, a.queue); err != nil {
		return err
	}
	stats, err := c.session.Stats(a.queue)
	if err != nil {
		return err
	}
	bound, _, err := c.session.Bindings(a.queue)
	if err != nil {
		return err
	}
	wanted := slices.Concat(a.events.With, a.events.Add)
	if !a.events.Replace {
		wanted = append(wanted, bound...)
	}
	slices.Sort(wanted)
	if !slices.Equal(slices.Compact(wanted), bound) || a.deleteUnused != nil && !sameDuration(a.deleteUnused, stats.Settings.DeleteWhenUnused) {
		return refusal
	}
	return nil
}

func sameDuration(a, b *time.Duration) bool { return a == b || a != nil && b != nil && *a == *b }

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

func (c *connection) setDeleteUnused(queue string, after *time.Duration) (changed bool, err error) {
	stats, err := c.session.Stats(queue)
	if err != nil || sameDuration(stats.Settings.DeleteWhenUnused, after) {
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
	s.mu.Lock()
	defer s.mu.Unlock()
	changed, err := c.bind(queue, change)
	if err != nil {
		return err
	}
	if changed && len(s.consumers[queue]) > 0 {
		s.notify(queue, c.describe(queue), nil)
	}
	c.pipeline.Sync(answer.finish)
	return nil
}

func (c *connection) deleteQueue(r request, answer *reply) error {
	queue, s := r.data, c.server
	s.mu.Lock()
	defer s.mu.Unlock()
	events, _, _ := c.session.Bindings(queue)
	stats, _ := c.session.Stats(queue)
	switch err := c.pipeline.Abandon(queue, actors.KeepReferrers); {
	case errors.Is(err, mailbox.ErrNoMailbox) || errors.Is(err, mailbox.ErrInvalid) && !mailbox.IsSystem(queue):
		// It matches no queue, and deletes nothing.
	case err != nil:
		return err
	default:
		if len(events) > 0 {
			s.notify(queue, notice(queue, nil, stats.Settings.DeleteWhenUnused), nil)
		}
		for k := range s.consumers[queue] {
			k.drop()
		}
	}
	c.pipeline.Sync(answer.finish)
	return nil
}
