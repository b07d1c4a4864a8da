package replication

import (
	"cmp"
	"context"
	"slices"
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
	// shipmentsWithin bounds awaitShipments.
	shipmentsWithin = 500 * time.Millisecond
	// keepEvery is how often the local mailbox's leases count as use of the replicated mailbox.
	keepEvery = 5 * time.Second
)

// successor is the replicated mailbox, as the local one passes puts on to it.
type successor struct {
	*forward.Mailbox
	// arrived is closed once it has the local one's keys and positions, and all messages but the leased ones.
	arrived chan struct{}
}

// Put has an outbox send its batch again until the older ones have arrived. Before
// that it would overtake them, and one that the local mailbox has would be stored twice.
func (s successor) Put(put actors.Put, done func([]mailbox.ID, error)) {
	if put.From != nil && !s.hasArrived() {
		done(nil, mailbox.ErrUnavailable.With("%q is becoming a replicated mailbox", s.Name()))
		return
	}
	s.Mailbox.Put(put, done)
}

func (s successor) hasArrived() bool {
	select {
	case <-s.arrived:
		return true
	default:
		return false
	}
}

// conversion hands one local mailbox over: its bindings, positions
// and idempotency keys, then its messages, and last its name.
type conversion struct {
	*Node
	from  *actors.Mailbox
	to    successor
	ended chan struct{}
	// commanded is set if Convert was called here, so that new puts wait at the leader. Otherwise the mailbox is redirected before run.
	commanded bool
	// adopted is set once the replicated mailbox has the positions and keys.
	adopted bool
	// movedHaveArrived reports whether the messages that have left the local mailbox are in the replicated one.
	movedHaveArrived func() bool
	routes           routes
	keptAt           time.Time
}

func (c *conversion) run() {
	select {
	case <-c.begun:
	case <-c.ctx.Done():
		return
	}
	c.config.Log.Info("handing a local mailbox over to the replicated one of its name", "mailbox", c.from.Name())
	if c.commanded {
		_ = c.copyBindings(c.config.Local.BindingsOf(c.from)) // They are asked for there already. If it fails, step tries again.
		c.awaitShipments()
		c.from.Redirect(c.to)
	}
	c.movedHaveArrived = c.client.Transfer().Mark(c.to.Name()) // An earlier run may have left some.
	for pause := convertPause; !c.from.Gone() && !c.to.Gone(); {
		moved, err := c.step()
		if err != nil && c.ctx.Err() == nil && !c.from.Gone() {
			c.warnings.Warn("cannot hand a local mailbox over yet, and will keep trying", "mailbox", c.from.Name(), "error", err)
		}
		if moved == 0 && !c.sleep(pause) {
			return
		}
		if pause = min(2*pause, longestPause); moved > 0 || c.from.Stats().Messages() > 0 || !c.movedHaveArrived() {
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

// awaitShipments returns once nothing more comes to the local mailbox. What
// was in the other agents' outboxes then stays in front of their new puts.
func (c *conversion) awaitShipments() {
	for began := time.Now(); len(c.network.Agents()) > 0 && time.Since(began) < shipmentsWithin; {
		puts := c.from.Stats().Totals.Puts
		if !c.sleep(convertPause) || c.from.Stats().Totals.Puts == puts {
			return
		}
	}
}

// step does all that can be done now, and returns the number of messages that it has sent on their way.
func (c *conversion) step() (moved int, err error) {
	c.keepInUse()
	routed, unrouted := c.moveRoutes() // The messages do not wait for that.
	if err = c.movePositionsAndKeys(); err == nil {
		moved, err = c.moveMessages()
	}
	if err != nil || moved > 0 || !c.movedHaveArrived() {
		return moved, cmp.Or(err, unrouted)
	}
	if !c.to.hasArrived() {
		close(c.to.arrived)
		c.to.Converted()
	}
	if !routed {
		return 0, unrouted
	}
	return 0, c.from.AbandonIfEmpty(c.ctx)
}

// keepInUse stops DeleteWhenUnused from deleting the replicated mailbox while a worker still has a message of the local one.
func (c *conversion) keepInUse() {
	if c.to.Settings().DeleteWhenUnused != nil && c.from.Stats().Leased > 0 && time.Since(c.keptAt) >= keepEvery {
		c.keptAt = time.Now()
		c.to.KeepInUse()
	}
}

// movePositionsAndKeys has the replicated mailbox recognise a batch or a put that the local one has stored, if it comes again.
func (c *conversion) movePositionsAndKeys() error {
	if c.adopted {
		return nil
	}
	positions, err := c.from.Positions(c.ctx)
	if err == nil && len(positions) > 0 {
		err = c.to.AdoptPositions(c.ctx, positions)
	}
	if err != nil {
		return err
	}
	puts, err := c.from.KeyedPuts(c.ctx)
	if err != nil {
		return err
	}
	for batch := range slices.Chunk(puts, convertBatch) {
		if err := c.to.AdoptKeyedPuts(c.ctx, batch); err != nil {
			return err
		}
	}
	c.adopted = true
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
		c.movedHaveArrived = c.client.Transfer().Mark(c.to.Name())
	}
	return err
}
