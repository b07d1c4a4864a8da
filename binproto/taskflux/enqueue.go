package taskflux

import (
	"cmp"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// maxExcess is how far a body may be over the agent's limit, and still be
// skipped and answered as a policy violation. A greater length is more likely
// garbage than a body, and waiting for it would only put off the error.
const maxExcess = 16 << 20

func (c *connection) enqueue() error {
	limits := c.server.router.Limits()
	name, refusal := c.in.queueName().mailbox()
	message := &mailbox.Message{Key: c.in.int64()}
	size := c.in.length("a body", int64(limits.MessageBytes)+maxExcess)

	// A refusal waits for the second step, which is where clients look for it.
	if refusal = cmp.Or(refusal, limits.CheckBody(int64(size))); refusal == nil {
		var release func()
		if release, refusal = c.session.Reserve(c.ctx, size); refusal == nil {
			defer release()
			message.Body = c.in.fill(make([]byte, size))
		}
	}
	if refusal != nil {
		c.in.skip(size)
	}
	if c.in.err != nil {
		return c.in.err
	}
	c.reply().outcome(nil)

	c.socket.setRequestDeadline() // the body is in memory meanwhile
	acknowledged, err := c.secondStep()
	switch {
	case err != nil:
		return err
	case !acknowledged:
		refusal = nil
	case refusal == nil:
		_, refusal = c.session.Put(c.uncancelled, routing.Put{Mailbox: name, Messages: []*mailbox.Message{message}})
	}
	c.reply().outcome(refusal)
	return nil
}
