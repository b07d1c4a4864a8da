package actors

import (
	"io"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

// agentBufferBytes bounds the messages that wait in memory for all consumers together.
// Consumers that stop reading can fill it, so nobody may wait for space. Beyond
// it, deliveries are handed over without their messages, which Fetch reads later.
const agentBufferBytes = 32 << 20

// Parcel is messages on their way to a consumer. Its receiver owes one call of Done.
type Parcel struct {
	// Deliveries that have no Message need Consumer.Fetch.
	Deliveries []mailbox.Delivery

	consumer        *Consumer
	bytes, buffered int
}

// Done reports that the messages have left the agent's memory, written or not.
func (p Parcel) Done() {
	p.consumer.mailbox.registry.buffered.Add(-int64(p.buffered))
	p.consumer.refill(p.bytes)
}

// InHand is the Size of the messages that wait in memory to be written to consumers.
func (r *Registry) InHand() int64 { return r.buffered.Load() }

func (c *core) addForConsumer(p *deliveryBatch, view mailbox.View) {
	buffered, size := &c.mailbox.registry.buffered, int64(view.Size)
	if buffered.Add(size) <= agentBufferBytes {
		p.buffered += int(size)
		c.addDelivery(p, view, true)
		return
	}
	buffered.Add(-size)
	c.cache.take(c.now.Time, view)
	p.bytes += int(size)
	p.deliveries = append(p.deliveries, c.deliveryOf(view))
}

// Fetch gives a delivery its Message. If the body is large, that has only the
// start of it, and rest writes what follows, a piece at a time and as often as
// it is called; else rest is nil. Both fail with ErrNoMessage once the message
// has been removed.
func (k *Consumer) Fetch(d *mailbox.Delivery) (rest func(io.Writer) error, err error) {
	m, id := k.mailbox, d.ID
	var tail store.Tail
	err = m.readFor(id, func(reader *store.Reader) error {
		message, stored, t, err := reader.Head(m.number, id.Seq())
		fill(d, message, stored)
		tail = t
		return err
	})
	if err != nil || tail.Empty() {
		return nil, err
	}
	return func(w io.Writer) error { return m.copyTail(w, id, tail) }, nil
}

// copyTail writes the rest of a large body. It holds no Reader while it writes,
// because a client that stops reading could keep it open for ever.
func (m *Mailbox) copyTail(w io.Writer, id mailbox.ID, tail store.Tail) (err error) {
	var piece []byte
	for err == nil && !tail.Empty() {
		err = m.readFor(id, func(reader *store.Reader) (err error) {
			piece, err = reader.AppendPiece(piece[:0], &tail)
			return err
		})
		if err == nil {
			_, err = w.Write(piece)
		}
	}
	return err
}

func (m *Mailbox) readFor(id mailbox.ID, read func(*store.Reader) error) error {
	return m.registry.withReader(func(reader *store.Reader) error {
		err := read(reader)
		if err != nil {
			m.readFailed(id, err)
		}
		return err
	})
}
