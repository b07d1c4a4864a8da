package actors

import (
	"errors"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

// rememberBodies tells the state machine every body, for Dedup. Digests are not
// stored: only mailboxes with Dedup pay for them, by reading their backlog.
func (c *core) rememberBodies(reader *store.Reader) error {
	for views := c.peek(0, flushRequests); len(views) > 0; views = c.peek(views[len(views)-1].Seq, flushRequests) {
		for _, view := range views {
			m, _, err := reader.Message(c.mailbox.number, view.Seq)
			if err == nil {
				c.state.Remember(view.Seq, m.Body)
			} else if !errors.Is(err, mailbox.ErrNoMessage) {
				return err
			}
		}
	}
	return nil
}

func (c *core) startDedup() {
	for _, m := range c.unsynced() {
		for _, p := range m.pending {
			if put, ok := p.(*putRequest); ok {
				for i, stored := range put.stored {
					c.state.Remember(stored.Seq, put.Messages[i].Body)
				}
			}
		}
	}
	reader := c.store.NewReader()
	defer reader.Close()
	if err := c.rememberBodies(reader); err != nil {
		c.store.Fail(err)
	}
}
