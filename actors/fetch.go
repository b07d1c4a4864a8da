package actors

import (
	"errors"
	"slices"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

// actorReadBytes is how much of a take or a peek the actor reads itself.
const actorReadBytes = 64 << 10

// Room is asked before a take or a peek brings many bytes into memory. It may
// wait, or refuse. A nil Room always has some.
type Room func(bytes int) error

// deliveryBatch is deliveries on their way to one caller. Those past actorReadBytes may
// lack their Message: the caller reads it once there is Room, so a large take
// neither holds up the actor nor takes memory while it waits.
type deliveryBatch struct {
	deliveries []mailbox.Delivery
	bytes      int
	buffered   int // the part of bytes that counts in Registry.buffered
}

// deliveryOf returns a delivery without its Message.
func (c *core) deliveryOf(view mailbox.View) mailbox.Delivery {
	d := mailbox.Delivery{
		ID:           c.store.ID(c.mailbox.number, view.Seq),
		Deliveries:   view.Deliveries,
		Phase:        view.Phase,
		PutAt:        c.now.wallAt(view.At),
		ReadyAt:      c.now.wallAt(max(view.At, view.Due)),
		Deadline:     c.now.wallAt(view.Deadline),
		Token:        view.Token,
		LastDelivery: view.Last,
	}
	if view.FirstDelivered != 0 {
		d.FirstDeliveredAt = c.now.wallAt(view.FirstDelivered)
	}
	return d
}

// addDelivery adds a message to a deliveryBatch. With whole, it is read however large.
func (c *core) addDelivery(p *deliveryBatch, view mailbox.View, whole bool) {
	p.bytes += int(view.Size)
	d := c.deliveryOf(view)
	if item, ok := c.cache.take(c.now.Time, view); ok {
		d.Message = item.message
	} else if whole || p.bytes <= actorReadBytes {
		if c.reader == nil {
			c.reader = c.store.NewReader()
		}
		if !c.mailbox.read(c.reader, &d) {
			return
		}
	}
	p.deliveries = append(p.deliveries, d)
}

// closeReader ends the core's view of the store. That is also needed whenever
// messages are revealed, because a Reader does not see what was committed after it was made.
func (c *core) closeReader() {
	if c.reader != nil {
		c.reader.Close()
		c.reader = nil
	}
}

// readMissing reads the messages that addDelivery left out. It runs in the caller's goroutine.
func (m *Mailbox) readMissing(p deliveryBatch, reserve Room) ([]mailbox.Delivery, error) {
	if p.bytes <= actorReadBytes {
		return p.deliveries, nil
	}
	if reserve != nil {
		if err := reserve(p.bytes); err != nil {
			return nil, err
		}
	}
	err := m.registry.withReader(func(reader *store.Reader) error {
		for i := range p.deliveries {
			if d := &p.deliveries[i]; d.Message == nil {
				m.read(reader, d)
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(p.deliveries, func(d mailbox.Delivery) bool { return d.Message == nil }), nil
}

// withReader is how a caller's goroutine reads the store. read must not wait for a client.
func (r *Registry) withReader(read func(*store.Reader) error) error {
	r.readers.RLock()
	defer r.readers.RUnlock()
	if r.unreadable {
		return errStopping
	}
	reader := r.store.NewReader()
	defer reader.Close()
	return read(reader)
}

// read gives a delivery its message, and reports whether it could.
func (m *Mailbox) read(reader *store.Reader, d *mailbox.Delivery) bool {
	message, stored, err := reader.Message(m.number, d.ID.Seq())
	if err != nil {
		m.readFailed(d.ID, err)
		return false
	}
	fill(d, message, stored)
	return true
}

func (m *Mailbox) readFailed(id mailbox.ID, err error) {
	if errors.Is(err, mailbox.ErrNoMessage) {
		// It was removed meanwhile, or by a move whose result was lost in a restart of the actor.
		m.Moved([]mailbox.Delivery{{ID: id}})
	} else {
		m.registry.store.Fail(err)
	}
}

func fill(d *mailbox.Delivery, message *mailbox.Message, stored mailbox.Stored) {
	d.Message = message
	if due := d.PutAt.Add(time.Duration(stored.Due - stored.At)); due.After(d.ReadyAt) {
		d.ReadyAt = due
	}
}
