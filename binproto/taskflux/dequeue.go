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
	name, err := c.in.queueName().mailbox()
	wait := time.Duration(c.in.uint32()) * time.Millisecond
	if c.in.err != nil {
		return c.in.err
	}
	defer c.session.Sent()
	// The first try does not wait, so that a busy queue costs no goroutine.
	take := routing.Take{Mailbox: name, Held: true}
	var taken []mailbox.Delivery
	if err == nil {
		taken, err = c.session.Take(c.ctx, take)
	}
	if err == nil && len(taken) == 0 && wait > 0 {
		take.Wait = wait
		taken, err = c.takeWhileConnected(take)
	}
	switch {
	case c.in.err != nil:
		return c.in.err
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
			return err
		}
		c.session.Sent() // now, because the second step may be long in coming
		return c.settle(mailbox.Settlement{ID: taken[0].ID, Delivery: taken[0].Deliveries})
	}
	return nil
}

// takeWhileConnected is a take that comes back empty as soon as the client hangs up.
func (c *connection) takeWhileConnected(take routing.Take) ([]mailbox.Delivery, error) {
	if c.socket.broken != nil {
		return nil, nil
	}
	ctx, ended := context.WithCancelCause(c.ctx)
	defer ended(nil)
	c.socket.readPatiently()
	var watcher sync.WaitGroup
	watcher.Go(func() { c.in.watch(ended) })
	taken, err := c.session.Take(ctx, take)
	cause := context.Cause(ctx)
	c.socket.readBy(time.Now())
	watcher.Wait()

	if cause == nil {
		return taken, err
	}
	c.session.Return(taken)
	if errors.Is(cause, bufio.ErrBufferFull) { // a hang-up behind all that could not be seen
		c.in.fail(faultf(unexpectedPacket, "%d bytes came during a waiting dequeue; send one command at a time", readBuffer))
	}
	return nil, nil
}

// settle is a dequeue's second step. The client may work on the record first,
// so it has no time limit.
func (c *connection) settle(how mailbox.Settlement) error {
	c.socket.readPatiently()
	acknowledged, err := c.secondStep()
	if err != nil {
		return err
	}
	if how.Verb = mailbox.Nack; acknowledged {
		how.Verb = mailbox.Ack
	}
	// What the client asks for may be so already: the record is gone, or is back in its queue.
	err = c.session.Settle(c.lasting, how)
	if errors.Is(err, mailbox.ErrNoMessage) || errors.Is(err, mailbox.ErrNoMailbox) || errors.Is(err, mailbox.ErrStale) && !acknowledged {
		err = nil
	}
	c.reply().outcome(err)
	return nil
}
