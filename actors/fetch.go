package actors

import (
	"errors"
	"slices"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

// smallParcel is how much of a take or a peek the actor reads itself.
const smallParcel = 64 << 10

// Room is asked before a take or a peek brings many bytes into memory. It may
// wait, or refuse. A nil Room always has some.
type Room func(bytes int) error

// parcel is deliveries on their way to one caller. Those past smallParcel may
// lack their Message: the caller reads it once there is Room, so a large take
// neither holds up the actor nor takes memory while it waits.
type parcel struct {
	deliveries []mailbox.Delivery
	bytes      int
}

// pack adds a message to a parcel. With whole, it is read however large.
func (c *core) pack(p *parcel, view mailbox.View, whole bool) {
	p.bytes += int(view.Size)
	d := mailbox.Delivery{
		ID:         c.store.ID(c.mailbox.number, view.Seq),
		Deliveries: view.Deliveries,
		Phase:      view.Phase,
		PutAt:      c.now.wallAt(view.At),
		ReadyAt:    c.now.wallAt(max(view.At, view.Due)),
		Deadline:   c.now.wallAt(view.Deadline),
	}
	if item, ok := c.cache.take(c.now.Time, view); ok {
		d.Message = item.message
	} else if whole || p.bytes <= smallParcel {
		if c.reader == nil {
			c.reader = c.store.NewReader()
		}
		if !c.mailbox.read(c.reader, &d) {
			return
		}
	}
	p.deliveries = append(p.deliveries, d)
}

// closeReader is also needed whenever messages are revealed: a Reader does not
// see what was committed after it was made.
func (c *core) closeReader() {
	if c.reader != nil {
		c.reader.Close()
		c.reader = nil
	}
}

// unpack reads what pack left out. It runs in the caller's goroutine.
func (m *Mailbox) unpack(p parcel, room Room) ([]mailbox.Delivery, error) {
	if p.bytes <= smallParcel {
		return p.deliveries, nil
	}
	if room != nil {
		if err := room(p.bytes); err != nil {
			return nil, err
		}
	}
	r := m.registry
	r.readers.RLock()
	defer r.readers.RUnlock()
	if r.unreadable {
		return nil, errStopping
	}
	reader := r.store.NewReader()
	defer reader.Close()
	for i := range p.deliveries {
		if d := &p.deliveries[i]; d.Message == nil {
			m.read(reader, d)
		}
	}
	return slices.DeleteFunc(p.deliveries, func(d mailbox.Delivery) bool { return d.Message == nil }), nil
}

// read gives a delivery its message, and reports whether it could.
func (m *Mailbox) read(reader *store.Reader, d *mailbox.Delivery) bool {
	message, stored, err := reader.Message(m.number, d.ID.Seq())
	if errors.Is(err, mailbox.ErrNoMessage) {
		// It was removed meanwhile, or by a move of which word was lost in a restart.
		m.Settle(mailbox.Settlement{ID: d.ID, Verb: mailbox.Remove}, nil)
		return false
	} else if err != nil {
		m.registry.store.Fail(err)
		return false
	}
	d.Message = message
	if due := d.PutAt.Add(time.Duration(stored.Due - stored.At)); due.After(d.ReadyAt) {
		d.ReadyAt = due
	}
	return true
}
