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

	bounds          *shared
	bytes, buffered int
	// Either of these is told of Done.
	consumer *localConsumer
	done     func()
}

// NewParcel returns a parcel for a consumer that NewConsumer has made. Messages for which the agent's
// memory has no room are left out, for Fetch. done is called with Parcel.Done.
func (r *Registry) NewParcel(deliveries []mailbox.Delivery, done func()) Parcel {
	p := Parcel{Deliveries: deliveries, bounds: r.shared, done: done}
	for i, d := range deliveries {
		if d.Message == nil {
			continue
		}
		if size := d.Size(); r.reserveBuffer(size) {
			p.buffered += size
		} else {
			deliveries[i].Message = nil
		}
	}
	return p
}

// Done reports that the messages have left the agent's memory, written or not.
func (p Parcel) Done() {
	if bytes := p.Forward(); p.consumer != nil {
		p.consumer.refill(bytes)
	} else if p.done != nil {
		p.done()
	}
}

// Forward is Done for messages that go to another agent. They count against their
// consumer until the Size that it returns is given to Consumer.Refill.
func (p Parcel) Forward() (bytes int) {
	if p.buffered > 0 {
		p.bounds.buffered.Add(-int64(p.buffered))
	}
	return p.bytes
}

func (s *shared) reserveBuffer(bytes int) bool {
	if s.buffered.Add(int64(bytes)) <= agentBufferBytes {
		return true
	}
	s.buffered.Add(-int64(bytes))
	return false
}

// InHand is the Size of the messages that wait in memory to be written to consumers.
func (r *Registry) InHand() int64 { return r.buffered.Load() }

func (c *core) addForConsumer(p *deliveryBatch, view mailbox.View) {
	size := int(view.Size)
	if c.mailbox.registry.reserveBuffer(size) {
		p.buffered += size
		c.addDelivery(p, view, true)
		return
	}
	c.cache.take(c.now.Time, view)
	p.bytes += size
	p.deliveries = append(p.deliveries, c.deliveryOf(view))
}

func (k *localConsumer) fetch(d *mailbox.Delivery) (rest func(io.Writer) error, err error) {
	m, id := k.mailbox, d.ID
	if id.Number() != m.number {
		if next := k.successor(); next != nil {
			return next.Fetch(d)
		}
	}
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

// ReadPiece is Consumer.Fetch for a reader on another agent. Piece 0 is head, whose
// body may be cut short. Pieces 1 to following are the rest of the body.
func (m *Mailbox) ReadPiece(id mailbox.ID, n int) (head *mailbox.Message, piece []byte, following int, err error) {
	err = m.readFor(id, func(reader *store.Reader) error {
		message, _, tail, err := reader.Head(m.number, id.Seq())
		if head, following = message, tail.Len(); err != nil || n < 1 || n > following {
			return err
		}
		tail = tail.Skip(n - 1)
		piece, err = reader.AppendPiece(nil, &tail)
		return err
	})
	return head, piece, following, err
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
