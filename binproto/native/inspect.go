package native

import (
	"cmp"

	"github.com/lyra-mq/lyra/binproto/internal/wire"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// A peek and a redrive wait for the disk, so each runs as a taker does, beside the
// stream's other requests and within the same bound.

// defaultPeek is how many messages a peek shows unless it says otherwise.
const defaultPeek = 100

func (s *stream) peek(r *request) {
	if r.Has&wire.After != 0 && r.After.IsZero() {
		s.answer(r.Header, mailbox.ErrInvalid.With("After is not a message ID"))
		return
	}
	limits := s.conn.server.limits
	name, after, limit := r.Name, r.After, cmp.Or(r.Max, min(defaultPeek, limits.BatchMessages))
	if err := limits.CheckCount(limit); err != nil {
		s.answer(r.Header, err)
		return
	}
	s.start(s.newTaker(r), func(k *taker) (answered bool, _ error) {
		if err := s.conn.takeBudget.Acquire(k.session.ctx, takeBytes); err != nil {
			return false, err
		}
		defer s.conn.takeBudget.Release(takeBytes)
		messages, release, err := k.session.routing.PeekAndReserve(k.session.ctx, name, after, limit)
		defer release()
		if len(messages) == 0 {
			return false, err
		}
		s.forget(k)
		_ = s.out.Await(k.send(wire.Done, messages))
		return true, nil
	})
}

func (s *stream) redrive(r *request) {
	name, which := r.Name, routing.Redrive{Max: r.Max}
	if r.Has&wire.MessageIDs != 0 {
		which.IDs = make([]mailbox.ID, len(r.IDTexts))
	}
	for i, text := range r.IDTexts {
		var err error
		if which.IDs[i], _, err = mailbox.ParseReceipt(text); err != nil {
			s.answer(r.Header, mailbox.ErrInvalid.With("%.64q in MessageIds is not a message ID", text))
			return
		}
	}
	s.start(s.newTaker(r), func(k *taker) (answered bool, _ error) {
		result, err := k.session.routing.RedriveSome(k.session.ctx, name, which)
		if err != nil {
			return false, err
		}
		reply := wire.Fields{Has: wire.Moved | wire.Left, Moved: result.Moved, Left: result.Left}
		if result.Why != nil {
			reply.Has, reply.Reason = reply.Has|wire.Reason, result.Why.Error()
		}
		s.forget(k)
		s.out.Send(wire.Done, k.header.ID, &reply)
		return true, nil
	})
}
