package native

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/binproto/internal/wire"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// taker is a take, consume, peek or redrive that is under way, on a goroutine of its own.
//
// A consume is one take after another, and not a routing consumer, whose leases
// would end with it: a worker must be able to stop the flow and finish its jobs.
type taker struct {
	stream  *stream
	session *session
	header  wire.Header
	take    routing.Take
	ctx     context.Context
	cancel  context.CancelCauseFunc

	credit   atomic.Int64
	credited chan struct{}
}

func (s *stream) newTaker(r *request) *taker {
	k := &taker{stream: s, session: r.session, header: r.Header}
	k.take = routing.Take{Mailbox: r.Name, Max: r.Max, Wait: r.Wait, Held: r.Has&wire.Lease == 0}
	if !k.take.Held {
		k.take.Lease = new(r.Lease)
	}
	k.ctx, k.cancel = context.WithCancelCause(s.ctx)
	return k
}

// takeBytes is what a take counts for until its size is known, and at most.
const takeBytes = 1 << 20

// ready takes what is there without waiting, and passes it to send. It holds
// back while the connection has much to write, or a burst of takes would load a
// whole backlog for a client that does not read.
func (k *taker) ready(send func([]mailbox.Delivery) wire.Position) (taken int, err error) {
	takeBudget, take := k.stream.conn.takeBudget, k.take
	take.Wait = 0
	ctx := k.session.ctx // With this, a client that has closed its side still gets what is there.
	if k.mayWaitForLeader() {
		ctx = k.ctx
		defer k.endWithSession()()
	}
	if err := takeBudget.Acquire(ctx, takeBytes); err != nil {
		return 0, k.explain(err)
	}
	deliveries, release, err := k.session.routing.TakeAndReserve(ctx, take)
	defer release()
	var size int64
	for _, d := range deliveries {
		size = min(size+int64(d.Size()), takeBytes)
	}
	takeBudget.Release(takeBytes - size)
	if len(deliveries) == 0 {
		return 0, k.explain(err)
	}
	defer takeBudget.Release(size)
	return len(deliveries), k.awaitWritten(send(deliveries), deliveries)
}

// mayWaitForLeader reports whether this is a waiting take from a replicated mailbox. Even what is there can then
// take seconds to come, and the client may call the take off meanwhile. Nobody would read or settle its messages.
func (k *taker) mayWaitForLeader() bool {
	if k.take.Wait == 0 {
		return false
	}
	settings, err := k.session.routing.Settings(k.take.Mailbox)
	return err == nil && settings.Replicated
}

func (k *taker) endWithSession() (stop func() bool) {
	return context.AfterFunc(k.session.ctx, func() { k.cancel(nil) })
}

// wait is ready for messages that have yet to come.
func (k *taker) wait(send func([]mailbox.Delivery) wire.Position) (taken int, err error) {
	defer k.endWithSession()()
	deliveries, release, err := k.session.routing.TakeAndReserve(k.ctx, k.take)
	defer release()
	if len(deliveries) == 0 {
		return 0, k.explain(err)
	}
	return len(deliveries), k.awaitWritten(send(deliveries), deliveries)
}

func (k *taker) next(send func([]mailbox.Delivery) wire.Position) (taken int, err error) {
	if taken, err = k.ready(send); taken > 0 || err != nil || k.take.Wait == 0 {
		return taken, err
	}
	return k.wait(send)
}

func (k *taker) awaitWritten(end wire.Position, deliveries []mailbox.Delivery) error {
	if k.stream.out.Await(end) == nil {
		return nil
	}
	k.session.routing.Return(deliveries)
	k.session.polled.remove(deliveries[0].ID)
	return mailbox.ErrUnavailable.With("the stream has ended")
}

// explain returns the error that the client is told. A cancelled take has none: it
// is answered as empty.
func (k *taker) explain(err error) error {
	switch {
	case !errors.Is(err, context.Canceled):
		return err
	case k.stream.conn.stopping.Err() != nil:
		return errStopping
	}
	return nil
}

// poll is Vega's take, with or without a wait.
func (s *stream) poll(r *request) {
	result := func(deliveries []mailbox.Delivery) wire.Position {
		return s.out.Send(wire.VegaPollResult, 0, &wire.Fields{Has: wire.Message, Messages: deliveries, Format: s.conn.format(r.Type)})
	}
	if r.Name == willCommand {
		result(r.session.wills.show())
		return
	}
	send := func(deliveries []mailbox.Delivery) wire.Position {
		r.session.polled.add(deliveries[0])
		return result(deliveries)
	}
	k := s.newTaker(r)
	defer k.cancel(nil)
	// Vega's client calls a long poll off by closing the stream.
	watch := sync.OnceFunc(func() { s.in.watchForEnd(func() { k.cancel(nil) }) })
	if k.mayWaitForLeader() {
		watch()
	}
	taken, err := k.ready(send)
	if taken == 0 && err == nil && r.Wait > 0 {
		watch()
		taken, err = k.wait(send)
	}
	if err != nil {
		s.answer(r.Header, err)
	} else if taken == 0 {
		result(nil)
	}
}

func (s *stream) take(r *request) {
	s.start(s.newTaker(r), func(k *taker) (bool, error) {
		taken, err := k.next(func(deliveries []mailbox.Delivery) wire.Position {
			s.forget(k)
			return k.send(wire.Done, deliveries)
		})
		return taken > 0, err
	})
}

func (s *stream) consume(r *request) {
	k := s.newTaker(r)
	k.take.Wait, k.credited = actors.Forever, make(chan struct{}, 1)
	k.credit.Store(int64(r.Count))
	s.start(k, func(k *taker) (bool, error) { return false, k.flow() })
}

func (k *taker) flow() error {
	deliver := func(deliveries []mailbox.Delivery) wire.Position { return k.send(wire.Deliver, deliveries) }
	for k.ctx.Err() == nil && k.session.ctx.Err() == nil {
		credit := k.credit.Load()
		if credit == 0 {
			select {
			case <-k.credited:
			case <-k.ctx.Done():
			case <-k.session.ctx.Done():
			}
			continue
		}
		k.take.Max = int(min(credit, int64(k.stream.conn.server.limits.BatchMessages)))
		taken, err := k.next(deliver)
		if err != nil {
			return err
		}
		k.credit.Add(-int64(taken))
	}
	k.cancel(nil)
	return k.explain(context.Cause(k.ctx))
}

func (k *taker) send(t wire.Type, deliveries []mailbox.Delivery) wire.Position {
	f := wire.Fields{Has: wire.Messages, Messages: deliveries, Format: k.stream.conn.format(k.header.Type)}
	if slices.ContainsFunc(deliveries, func(d mailbox.Delivery) bool { return d.Topic != "" }) {
		f.Has |= wire.Topics
	}
	return k.stream.out.Send(t, k.header.ID, &f)
}

// start runs a taker. Unless run has answered, its error is the answer.
func (s *stream) start(k *taker, run func(*taker) (answered bool, err error)) {
	if err := s.register(k); err != nil {
		k.cancel(nil)
		s.answer(k.header, err)
		return
	}
	s.unanswered.Go(func() {
		defer s.conn.recoverPanic()
		defer s.conn.takes.Add(-1)
		defer k.cancel(nil)
		if answered, err := run(k); !answered {
			s.forget(k)
			s.answer(k.header, err)
		}
	})
}

func (s *stream) register(k *taker) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.takers[k.header.ID] != nil {
		return mailbox.ErrInvalid.With("ID %d belongs to a request that has not ended", k.header.ID)
	}
	if s.conn.takes.Add(1) > maxTakes {
		s.conn.takes.Add(-1)
		return mailbox.ErrLimit.With("a connection has at most %d takes and consumes under way", maxTakes)
	}
	if s.takers == nil {
		s.takers = map[uint32]*taker{}
	}
	s.takers[k.header.ID] = k
	return nil
}

// forget frees a taker's ID. It comes before the last reply, after which the client
// may use the ID again.
func (s *stream) forget(k *taker) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.takers, k.header.ID)
}

func (s *stream) taker(id uint32) *taker {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.takers[id]
}

// credit lets a consume send more messages. Like a cancel, it may cross the end of
// its consume, so an unknown ID is no error.
func (s *stream) credit(r *request) {
	k := s.taker(r.ID)
	if k == nil {
		return
	}
	k.credit.Add(min(int64(r.Count), math.MaxInt32-k.credit.Load()))
	select {
	case k.credited <- struct{}{}:
	default:
	}
}

func (s *stream) cancelTake(r *request) { s.abort(r.ID, nil) }

// abort ends a take or a consume, with an error unless cause is nil. It reports
// whether there was one.
func (s *stream) abort(id uint32, cause error) bool {
	k := s.taker(id)
	if k != nil {
		k.cancel(cause)
	}
	return k != nil
}
