package leader

import (
	"bytes"
	"cmp"
	"errors"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
)

// mailboxOperations are those that need the request's mailbox. None may block.
var mailboxOperations = map[protocol.Op]func(*session, *actors.Mailbox, *protocol.Request){
	protocol.Put:            (*session).put,
	protocol.Settle:         (*session).settle,
	protocol.Take:           (*session).take,
	protocol.Consume:        (*session).consume,
	protocol.Release:        (*session).release,
	protocol.Flush:          (*session).flush,
	protocol.Stats:          (*session).stats,
	protocol.Peek:           (*session).peek,
	protocol.Waiters:        (*session).waiters,
	protocol.Purge:          (*session).purge,
	protocol.Claim:          (*session).claim,
	protocol.Move:           (*session).move,
	protocol.Fetch:          (*session).fetch,
	protocol.Configure:      (*session).configure,
	protocol.Abandon:        (*session).abandon,
	protocol.Rebind:         (*session).rebind,
	protocol.KeepInUse:      (*session).keepInUse,
	protocol.Converted:      (*session).converted,
	protocol.AdoptPositions: (*session).adoptPositions,
	protocol.AdoptKeyedPuts: (*session).adoptKeyedPuts,
}

func (s *session) serve(request *protocol.Request) {
	switch operation := mailboxOperations[request.Op]; {
	case request.Op == protocol.Put && request.Put == nil, request.Op == protocol.Settle && request.Settle == nil:
		s.done(request)(errIncomplete)
	case operation != nil:
		if m := s.leader.registry.Owner(s.leader.storage.ID(request.Mailbox, 1)); m != nil {
			operation(s, m, request)
		} else {
			s.noMailbox(request)
		}
	case request.Op == protocol.Heard:
		s.leader.catalog.heard(s, request.Args.Version)
	case request.Op == protocol.ListInformed:
		s.answer(request, protocol.Reply{Results: &protocol.Results{Informed: s.leader.catalog.informed()}}, nil)
	case request.Op == protocol.Declare:
		s.declare(request)
	case request.Op == protocol.Proceed, request.Op == protocol.Cancel:
		s.resume(request)
	case request.Op == protocol.Refill:
		s.refill(request)
	case request.Op == protocol.Close:
		s.closeConsumer(request)
	case request.Op == protocol.SwapPlan:
		s.swapPlan(request)
	default:
		s.done(request)(mailbox.ErrInvalid.With("the mailbox's leader runs an earlier release, which lacks this operation (%d)", request.Op))
	}
}

var errIncomplete = mailbox.ErrInternal.With("a request between agents lacks its arguments")

// noMailbox answers once whatever removed the mailbox is durable.
func (s *session) noMailbox(request *protocol.Request) {
	var gone error = mailbox.ErrNoMailbox.With("the mailbox was abandoned")
	if request.Op == protocol.Abandon && request.Resent {
		gone = nil
	}
	s.leader.log.Commit(nil, func(err error) { s.done(request)(cmp.Or(err, gone)) })
}

func (s *session) put(m *actors.Mailbox, request *protocol.Request) {
	args := request.Put
	put := actors.Put{
		Messages: args.Messages, SkipDuplicates: args.SkipDuplicates, IdempotencyKey: args.IdempotencyKey, From: args.From, Sender: args.Sender,
		Moved: args.Moved, Deliveries: args.Deliveries,
	}
	number := request.Number // and not the request, which would keep the bodies until the answer
	done := func(ids []mailbox.ID, err error) {
		s.answer(&protocol.Request{Number: number}, protocol.Reply{IDs: ids}, err)
	}
	if put.From == nil { // A position makes it safe to repeat already.
		put.Request = new(s.identify(request, args.Settled))
	}
	if gates := &s.leader.gates; !put.Moved && gates.isShut(m.Name()) { // The gate waits for the moved messages.
		waiting := put // a copy, so that a put which need not wait stays off the heap
		gates.pass(s.ctx, m.Name(), func() { m.Put(waiting, done) })
	} else {
		m.Put(put, done)
	}
}

// purge takes the same way as puts do, so that it keeps its place among them.
func (s *session) purge(m *actors.Mailbox, request *protocol.Request) {
	s.leader.gates.pass(s.ctx, m.Name(), func() {
		m.PurgeOnce(s.identify(request, request.Args.Settled), func(n int, err error) {
			s.answer(request, protocol.Reply{Results: &protocol.Results{Count: n}}, err)
		})
	})
}

// identify returns the name by which a mailbox knows a request when it is sent again.
func (s *session) identify(request *protocol.Request, settled uint64) actors.Request {
	return actors.Request{Sender: s.client.Identity(), Run: s.run, Number: request.Number, Settled: settled}
}

func (s *session) settle(m *actors.Mailbox, request *protocol.Request) {
	args := request.Settle
	how := mailbox.Settlement{
		ID: s.leader.storage.ID(m.Number(), args.Seq), Verb: args.Verb, For: args.For, Delivery: args.Delivery, Token: args.Token, Reason: args.Reason,
		SpareClaimed: true, // An agent names its own claims by their tokens.
	}
	if request.Number == 0 {
		m.Settle(how, nil)
		return
	}
	if how.Verb == mailbox.Return {
		s.leader.moves.after(how.ID, func() { m.Settle(how, s.done(request)) })
		return
	}
	m.Settle(how, func(err error) {
		// The first try may have removed the message or ended the lease, and then the second must not fail for that.
		missing := errors.Is(err, mailbox.ErrNoMessage)
		switch {
		case !request.Resent || how.Verb == mailbox.Extend:
		case how.Verb == mailbox.Nack && (missing || errors.Is(err, mailbox.ErrStale)):
			err = nil
		case missing:
			succeedIfGone(m, how.ID, err, s.done(request))
			return
		}
		s.answer(request, protocol.Reply{}, err)
	})
}

// succeedIfGone calls done with nil if a message is gone for good, and otherwise with a refusal.
// ErrNoMessage alone does not show that: it is also the answer for a message that is there, and not leased.
func succeedIfGone(m *actors.Mailbox, id mailbox.ID, refusal error, done func(error)) {
	const noSuchDelivery = -1 // so that a message which is there is left alone, as stale
	m.Settle(mailbox.Settlement{ID: id, Verb: mailbox.Extend, Delivery: noSuchDelivery}, func(err error) {
		switch {
		case errors.Is(err, mailbox.ErrNoMessage):
			done(nil)
		case errors.Is(err, mailbox.ErrStale):
			done(refusal)
		default:
			done(err)
		}
	})
}

func (s *session) flush(m *actors.Mailbox, request *protocol.Request) { m.Flush(s.done(request)) }

// stats answers once what it shows is committed, since a client may take the settings as confirmed.
func (s *session) stats(m *actors.Mailbox, request *protocol.Request) {
	stats := m.Stats()
	stats.Copies = s.leader.config.Copies(s.leader.log.Shard())
	s.leader.log.Commit(nil, func(err error) { s.answer(request, protocol.Reply{Results: &protocol.Results{Stats: &stats}}, err) })
}

func (s *session) waiters(m *actors.Mailbox, request *protocol.Request) {
	go func() {
		waiters, err := m.Waiters(s.ctx)
		s.answer(request, protocol.Reply{Results: &protocol.Results{Waiters: waiters}}, err)
	}()
}

func (s *session) adoptPositions(m *actors.Mailbox, request *protocol.Request) {
	m.AdoptPositions(request.Args.Positions, s.done(request))
}

func (s *session) adoptKeyedPuts(m *actors.Mailbox, request *protocol.Request) {
	m.AdoptKeyedPuts(request.Args.KeyedPuts, s.done(request))
}

// planRow is the key of the row, under a shard's own number, that holds the plan.
const planRow = "plan"

func (s *session) swapPlan(request *protocol.Request) {
	l, args := s.leader, request.Args
	b := l.storage.NewBatch()
	l.mu.Lock()
	defer l.mu.Unlock()
	if bytes.Equal(l.plan, args.OldPlan) {
		l.plan = args.Plan
		b.SetMailboxRow(l.log.Shard().Number(), planRow, l.plan)
	}
	reply := protocol.Reply{Results: &protocol.Results{Data: l.plan}}
	l.log.Commit(b, func(err error) { s.answer(request, reply, err) })
}
