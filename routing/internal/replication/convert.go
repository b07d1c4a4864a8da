package replication

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/replication/forward"
)

const (
	// convertBatch is the most messages that one write takes from a local mailbox.
	convertBatch = 512
	// convertPause is the time between two looks at messages that are still leased.
	convertPause = 50 * time.Millisecond
	// longestPause is what that grows to while only another agent is waited for.
	longestPause = time.Second
	// keepEvery is how often the local mailbox's leases count as use of the replicated mailbox.
	keepEvery = 5 * time.Second
	// convertWithin is how long Convert waits for the messages that can be handed over at once.
	convertWithin = 10 * time.Second
)

// conversions is the local mailboxes whose names have become replicated.
type conversions struct {
	mu sync.Mutex
	// noted has the names that may need one.
	noted map[string]bool
	// running has a channel for each, which is closed when all but its leased messages have arrived.
	running map[*actors.Mailbox]chan struct{}
}

func (cs *conversions) note(name string) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if cs.noted == nil {
		cs.noted = map[string]bool{}
	}
	cs.noted[name] = true
}

// Declared must be called for each new local mailbox. Its name may have become replicated at the same moment.
func (n *Node) Declared(name string) {
	if n.plan.Load() != nil {
		n.conversions.note(name)
	}
}

// startConversions looks at the names that have been noted.
func (n *Node) startConversions() {
	cs := &n.conversions
	cs.mu.Lock()
	noted := cs.noted
	cs.noted = nil
	cs.mu.Unlock()
	for name := range noted {
		if m := n.client.ByName(name); m != nil {
			n.startConversion(m)
			n.network.HandOver(name)
		}
	}
}

// startConversion returns nil if there is no local mailbox of that name.
func (n *Node) startConversion(to *forward.Mailbox) <-chan struct{} {
	from, cs := n.config.Registry.Lookup(to.Name()), &n.conversions
	if from == nil {
		return nil
	}
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if cs.running == nil {
		cs.running = map[*actors.Mailbox]chan struct{}{}
	}
	if cs.running[from] == nil {
		arrived := make(chan struct{})
		cs.running[from] = arrived
		n.spawn(func() {
			c := &conversion{Node: n, from: from, to: to, arrived: sync.OnceFunc(func() {
				to.Converted()
				close(arrived)
			})}
			c.run()
			cs.mu.Lock()
			delete(cs.running, from)
			cs.mu.Unlock()
			cs.note(from.Name()) // the replicated mailbox may have been replaced by another
		})
	}
	return cs.running[from]
}

// Convert replaces a local mailbox with a replicated one that has these settings.
func (n *Node) Convert(ctx context.Context, name string, settings mailbox.Settings) error {
	if n.plan.Load() == nil {
		return errNoHolders
	}
	to, _, err := n.client.Convert(ctx, name, settings)
	if err != nil {
		return err
	}
	arrived := n.startConversion(to)
	if arrived == nil {
		to.Converted()
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, convertWithin)
	defer cancel()
	select {
	case <-arrived:
		to.Converted() // again, since a declare that was sent to a later leader has made puts wait there
	case <-ctx.Done(): // it goes on
	}
	return nil
}

// conversion hands one local mailbox over: its waiters, bindings and idempotency keys, then its messages, and last its name.
type conversion struct {
	*Node
	from    *actors.Mailbox
	to      *forward.Mailbox
	arrived func()
	// keysMoved is the sequence number of the last put whose idempotency key has been handed over.
	keysMoved uint64
	routes    routes
	keptAt    time.Time
}

func (c *conversion) run() {
	defer c.arrived()
	c.config.Log.Info("handing a local mailbox over to the replicated one of its name", "mailbox", c.from.Name())
	c.from.Redirect(c.to)
	for pause := convertPause; !c.from.Gone() && !c.to.Gone(); {
		c.keepInUse()
		routed, unrouted := c.moveRoutes() // The messages do not wait for that.
		moved, err := 0, c.moveKeys()
		if err == nil {
			moved, err = c.moveMessages()
		}
		if err == nil && moved == 0 && c.client.Transfer().Waiting(c.to.Name()) == 0 {
			if c.arrived(); routed {
				err = c.finish()
			}
		}
		if err = cmp.Or(err, unrouted); err != nil && c.ctx.Err() == nil && !c.from.Gone() {
			c.warnings.Warn("cannot hand a local mailbox over yet, and will keep trying", "mailbox", c.from.Name(), "error", err)
		}
		if moved == 0 && !c.sleep(pause) {
			return
		}
		if pause = min(2*pause, longestPause); moved > 0 || c.from.Stats().Messages()+c.client.Transfer().Waiting(c.to.Name()) > 0 {
			pause = convertPause
		}
	}
	if c.from.Gone() {
		c.config.Log.Info("a local mailbox is handed over", "mailbox", c.from.Name())
	} else if c.routes.unlisted {
		c.config.Catalog.SetMailbox(c.from.Name(), true)
	}
	c.from.Redirect(nil) // if it is still there, the name is its own again
}

// keepInUse stops DeleteWhenUnused from deleting the replicated mailbox while a worker still has a message of the local one.
func (c *conversion) keepInUse() {
	if c.to.Settings().DeleteWhenUnused != nil && c.from.Stats().Leased > 0 && time.Since(c.keptAt) >= keepEvery {
		c.keptAt = time.Now()
		c.to.KeepInUse()
	}
}

func (c *conversion) sleep(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-c.ctx.Done():
		return false
	}
}

func (c *conversion) moveKeys() error {
	puts, err := c.from.KeyedPuts(c.ctx, c.keysMoved)
	if err != nil {
		return err
	}
	for batch := range slices.Chunk(puts, convertBatch) {
		if err := c.to.AdoptKeyedPuts(c.ctx, batch); err != nil {
			return err
		}
		c.keysMoved = batch[len(batch)-1].First
	}
	return nil
}

// moveMessages goes through the mailbox once. Since Redirect nobody takes or removes a message that is
// not leased, so it stays as it was seen. A leased one waits for its lease to end, and the rest of its group waits with it.
func (c *conversion) moveMessages() (moved int, err error) {
	waiting, limit := map[string]bool{}, c.from.Settings().MaxDeliveries
	for after := (mailbox.ID{}); ; {
		_, now := c.config.Store.Now()
		messages, err := c.from.Peek(c.ctx, after, convertBatch, nil)
		if err != nil || len(messages) == 0 || c.to.Gone() { // Then the name is this mailbox's again, and these may be new puts.
			return moved, err
		}
		after = messages[len(messages)-1].ID
		var put actors.Put
		for _, d := range messages {
			// One that is out of deliveries is on its way to the dead-letter mailbox, and its group goes on without it.
			// But if the limit was lowered it gets one more delivery, so a delay that is not over may be all that it waits for.
			exhausted := limit > 0 && d.Deliveries >= limit && d.Phase == mailbox.Delayed
			if d.Phase == mailbox.Leased || exhausted && d.ReadyAt.After(now) || d.Group != "" && waiting[d.Group] {
				waiting[d.Group] = true
				continue
			} else if exhausted {
				continue
			}
			m := *d.Message
			m.NotBefore = d.ReadyAt // what is left of its delay, and not the new mailbox's delay again
			put.Messages, put.Replaces = append(put.Messages, &m), append(put.Replaces, d)
			put.Deliveries = append(put.Deliveries, d.Deliveries)
		}
		if err := c.move(put); err != nil {
			return moved, err
		}
		moved += len(put.Messages)
	}
}

// move waits for its outcome even at a stop: the messages must leave the mailbox's memory if they have left its disk.
func (c *conversion) move(put actors.Put) error {
	if len(put.Messages) == 0 {
		return nil
	}
	_, err := actors.Await(context.Background(), func(done func([]mailbox.ID, error)) { c.client.Transfer().HandOver(c.to.Name(), put, done) })
	if err == nil {
		c.from.Moved(put.Replaces)
	}
	return err
}

// finish deletes the local mailbox if it is empty. First the replicated one learns
// what other agents' outboxes have delivered here, or a batch that they send again would be stored twice.
func (c *conversion) finish() error {
	if c.from.Stats().Messages() > 0 {
		return nil
	}
	positions, err := c.from.Positions(c.ctx)
	if err == nil && len(positions) > 0 {
		err = c.to.AdoptPositions(c.ctx, positions)
	}
	if err != nil {
		return err
	}
	return c.from.AbandonIfEmpty(c.ctx, positions)
}
