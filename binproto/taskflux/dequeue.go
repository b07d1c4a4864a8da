package taskflux

import (
	"bufio"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

func (c *connection) dequeue() error {
	name, badName := c.in.queueName().mailbox()
	wait := time.Duration(c.in.uint32()) * time.Millisecond
	if c.in.err != nil {
		return c.in.err
	}
	if badName != nil {
		c.reply().outcome(badName)
		return nil
	}
	lease, err := c.offer(name, wait)
	if err != nil || lease.ID.IsZero() {
		return err
	}
	return c.settle(lease)
}

// offer is a dequeue's first step. It returns the lease of the record that it
// sent, if any, and keeps neither the record nor its memory for the second.
func (c *connection) offer(name string, wait time.Duration) (lease mailbox.Settlement, _ error) {
	// The first try does not wait, so that a busy queue costs no goroutine.
	take := routing.Take{Mailbox: name, Held: true}
	taken, release, err := c.session.TakeAndReserve(c.ctx, take)
	if err == nil && len(taken) == 0 && wait > 0 && c.socket.broken == nil {
		release()
		take.Wait = wait
		taken, release, err = c.takeWhileConnected(take)
	}
	defer release()
	switch {
	case c.in.err != nil:
		return lease, c.in.err
	case len(taken) == 0 && c.ctx.Err() != nil:
		c.reply().outcome(mailbox.ErrUnavailable.With("the agent is stopping"))
	case err != nil:
		c.reply().outcome(err)
	case len(taken) == 0:
		c.reply().noRecord()
	default:
		c.reply().record(taken[0])
		if err := c.out.flush(); err != nil {
			c.session.Return(taken)
			return lease, err
		}
		lease.ID, lease.Token = taken[0].ID, taken[0].Token
	}
	return lease, nil
}

// takeWhileConnected is a take that comes back empty as soon as the client hangs up.
func (c *connection) takeWhileConnected(take routing.Take) (_ []mailbox.Delivery, release func(), _ error) {
	ctx, ended := context.WithCancelCause(c.ctx)
	defer ended(nil)
	c.socket.clearReadDeadline()
	var watcher sync.WaitGroup
	watcher.Go(func() { c.in.watch(ended) })
	taken, release, err := c.session.TakeAndReserve(ctx, take)
	cause := context.Cause(ctx)
	c.socket.readBy(time.Now())
	watcher.Wait()

	if cause == nil {
		return taken, release, err
	}
	c.session.Return(taken)
	if errors.Is(cause, bufio.ErrBufferFull) { // a hang-up behind all that could not be seen
		c.in.fail(faultf(unexpectedPacket, "%d bytes came during a waiting dequeue; send one command at a time", readBuffer))
	}
	return nil, release, nil
}

// settle is a dequeue's second step. The client may work on the record first,
// so it has no time limit.
func (c *connection) settle(how mailbox.Settlement) error {
	c.socket.clearReadDeadline()
	acknowledged, err := c.secondStep()
	if err != nil {
		return err
	}
	if how.Verb = mailbox.Nack; acknowledged {
		how.Verb = mailbox.Ack
	}
	// What the client asks for may be so already: the record is gone, or is back in its queue.
	err = c.session.Settle(c.uncancelled, how)
	if errors.Is(err, mailbox.ErrNoMessage) || errors.Is(err, mailbox.ErrNoMailbox) || errors.Is(err, mailbox.ErrStale) && !acknowledged {
		err = nil
	}
	c.reply().outcome(err)
	return nil
}
