package actors

import "github.com/lyra-mq/lyra/mailbox"

// moveDeadLetters moves messages that are out of deliveries to the dead-letter mailbox.
func (c *core) moveDeadLetters() {
	for {
		view, ok := c.state.NextDeadLetter(c.now.Time)
		if !ok {
			return
		}
		var old deliveryBatch
		if c.addDelivery(&old, view, true); len(old.deliveries) == 0 {
			c.state.Moved(c.now.Time, view, true) // An earlier move took it, and a restart lost the result.
			continue
		}
		source := c.mailbox
		moved := func(_ []mailbox.ID, err error) { source.send(movedRequest{core: c, letter: view, err: err}) }
		letter := old.deliveries[0].AsDeadLetter(source.name, old.deliveries[0].ID, "max_deliveries").
			WithFailure(view.Reason, view.Deliveries).WithFirstDelivery(old.deliveries[0].FirstDeliveredAt)
		if letter.NotBefore.After(c.now.wall) { // That delay is over, whatever this wall clock says.
			letter.NotBefore = c.now.wall
		}
		source.registry.putByName(source.Settings().DeadLetter, Put{Messages: []*mailbox.Message{letter}, Replaces: old.deliveries}, moved)
	}
}

type movedRequest struct {
	unanswered
	core   *core
	letter mailbox.View
	err    error
}

func (r movedRequest) serve(c *core) {
	if r.core != c {
		return // from before a restart
	}
	if r.err != nil && !c.moveFailed {
		c.mailbox.registry.log.Warn("the dead-letter mailbox refuses a message, which stays and is tried again",
			"mailbox", c.mailbox.name, "dead_letter", c.mailbox.Settings().DeadLetter, "error", r.err)
	}
	c.moveFailed = r.err != nil
	c.state.Moved(c.now.Time, r.letter, r.err == nil)
}
