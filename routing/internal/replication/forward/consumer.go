package forward

import (
	"context"
	"errors"
	"io"
	"sync"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
)

// refillBytes is how much a consumer passes on before it tells the leader. With what the
// leader itself gathers, it stays below mailbox.ConsumerBytes, at which deliveries stop.
const refillBytes = mailbox.ConsumerBytes / 4

// consumer is a consumer of a replicated mailbox. Each new leader is asked to go on with it, and with its leases.
type consumer struct {
	mailbox *Mailbox
	consume actors.Consume
	number  uint64

	// delivering keeps the calls of consume's functions apart, and is held during them.
	delivering sync.Mutex
	ended      bool

	mu sync.Mutex
	// These count within one session.
	session, parcels uint64
	passedOn         int
}

// Consume starts a consumer.
func (m *Mailbox) Consume(consume actors.Consume) (*actors.Consumer, error) {
	k := &consumer{mailbox: m, consume: consume}
	request := m.request(protocol.Consume, &protocol.Arguments{Max: consume.Prefetch, Who: consume.Who})
	k.number = m.session.startCall(&call{request: request, receive: k.receive, waits: true, held: func() []mailbox.Delivery { return m.leases.of(k) }})
	return actors.NewConsumer(k.fetch, k.close), nil
}

func (k *consumer) receive(reply *protocol.Reply) {
	k.delivering.Lock()
	defer k.delivering.Unlock()
	if k.ended {
		return
	}
	if reply.Parcel == 0 {
		k.ended = true
		k.mailbox.leases.drop(k)
		k.consume.Ended(reply.Error.Err())
		return
	}
	k.mu.Lock()
	if k.session != reply.Session {
		k.session, k.parcels, k.passedOn = reply.Session, 0, 0
	}
	k.parcels++
	k.mu.Unlock()
	k.mailbox.leases.add(k, reply.Deliveries)
	session, number, bytes := reply.Session, reply.Number, reply.Parcel
	k.consume.Deliver(k.mailbox.session.client.config.Registry.NewParcel(reply.Deliveries, func() { k.refill(session, number, bytes) }))
}

func (k *consumer) refill(session, number uint64, bytes int) {
	k.mu.Lock()
	if k.session == session {
		k.passedOn += bytes
	}
	if k.session != session || k.passedOn < refillBytes {
		k.mu.Unlock()
		return
	}
	args := &protocol.Arguments{Call: number, Bytes: k.passedOn, Parcels: k.parcels}
	k.passedOn = 0
	k.mu.Unlock()
	// On a goroutine of its own: a front end may call Done with a lock held that its Deliver needs.
	go k.mailbox.session.tell(session, &protocol.Request{Op: protocol.Refill, Args: args})
}

// close does its work on another goroutine, since its caller may hold a lock that Unsent needs.
func (k *consumer) close(done func(error)) {
	s := k.mailbox.session
	uncounted := s.client.stopping.Load()
	go func() {
		k.delivering.Lock()
		wasEnded := k.ended
		k.ended = true
		k.delivering.Unlock()
		s.forget(k.number)
		k.mailbox.leases.drop(k)
		args := &protocol.Arguments{Call: k.number, Uncounted: uncounted, Deliveries: k.unsent()}
		s.mu.Lock()
		if k.session == s.id { // no parcel is counted once it has ended
			args.Parcels = k.parcels
		}
		s.mu.Unlock()
		s.run(k.mailbox.request(protocol.Close, args), func(err error) {
			if !wasEnded {
				k.consume.Ended(nil)
			}
			if done != nil {
				done(err)
			}
		})
	}()
}

// unsent returns the leases of the messages that the front end has not written.
func (k *consumer) unsent() (leases []mailbox.Delivery) {
	if k.consume.Unsent == nil {
		return nil
	}
	for _, p := range k.consume.Unsent() {
		for _, d := range p.Deliveries {
			if d.ID.Number() == k.mailbox.number {
				leases = append(leases, mailbox.Delivery{ID: d.ID, Deliveries: d.Deliveries, Token: d.Token})
			}
		}
		p.Done()
	}
	return leases
}

// fetch asks the leader for a message, a piece at a time.
func (k *consumer) fetch(d *mailbox.Delivery) (rest func(io.Writer) error, err error) {
	m, seq := k.mailbox, d.ID.Seq()
	piece := func(n int) (*protocol.Reply, error) {
		reply, err := m.session.await(context.Background(), m.request(protocol.Fetch, &protocol.Arguments{Seq: seq, Piece: n}))
		if err == nil && (reply.Results == nil || n == 0 && len(reply.Deliveries) == 0) || errors.Is(err, mailbox.ErrNoMailbox) {
			err = mailbox.ErrNoMessage.With("%s", d.ID)
		}
		return reply, err
	}
	head, err := piece(0)
	if err != nil {
		return nil, err
	}
	if d.Message = head.Deliveries[0].Message; head.Results.Count == 0 {
		return nil, nil
	}
	return func(w io.Writer) error {
		for n := 1; n <= head.Results.Count; n++ {
			reply, err := piece(n)
			if err == nil {
				_, err = w.Write(reply.Results.Data)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}, nil
}
