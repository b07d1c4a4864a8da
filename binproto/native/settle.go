package native

import (
	"cmp"
	"slices"

	"github.com/lyra-mq/lyra/binproto/internal/wire"
	"github.com/lyra-mq/lyra/mailbox"
)

var errNotAnID = mailbox.ErrNoMessage.With("this is not an ID or a receipt that an agent has issued")

// settling returns the change that ends or extends a lease, or removes a message.
func settling(verb mailbox.Verb) change {
	return func(s *session, f *wire.Fields, done func(error)) {
		if f.MessageID.IsZero() {
			done(errNotAnID)
			return
		}
		how := mailbox.Settlement{ID: f.MessageID, Token: f.Token, Verb: verb, For: f.Delay, Delivery: f.Delivery, Reason: f.Reason}
		if verb == mailbox.Extend {
			how.For = f.Lease
		}
		s.pipeline.Settle(s.ownLease(how), done)
	}
}

func (s *session) extend(f *wire.Fields, done func(error)) {
	if f.Has&wire.Lease == 0 {
		done(mailbox.ErrInvalid.With("an extend needs a Lease"))
		return
	}
	settling(mailbox.Extend)(s, f, done)
}

// ownLease ties a settlement to the lease under which this session polled the
// message, if it did. Vega's client sends only the ID, which would also match a
// later lease of someone else's.
func (s *session) ownLease(how mailbox.Settlement) mailbox.Settlement {
	if how.Verb == mailbox.Extend {
		return how
	}
	if token := s.polled.remove(how.ID); how.Verb != mailbox.Remove {
		how.Token = cmp.Or(how.Token, token)
	}
	return how
}

// ackBatch acks several messages with one sync. Each succeeds or fails by itself.
func (s *stream) ackBatch(r *request) {
	if r.Has&wire.MessageIDs == 0 {
		s.answer(r.Header, mailbox.ErrInvalid.With("a batch of acks needs MessageIds"))
		return
	}
	outcomes := make([]error, len(r.IDTexts))
	var acks []mailbox.Settlement
	var positions []int // of each of acks, in outcomes
	for i, text := range r.IDTexts {
		if id, token, err := mailbox.ParseReceipt(text); err != nil {
			outcomes[i] = errNotAnID
		} else {
			acks = append(acks, r.session.ownLease(mailbox.Settlement{ID: id, Token: token, Verb: mailbox.Ack}))
			positions = append(positions, i)
		}
	}
	id := r.ID
	s.unanswered.Add(1)
	r.session.pipeline.SettleAll(acks, func(settled []error) {
		defer s.unanswered.Done()
		for i, err := range settled {
			outcomes[positions[i]] = err
		}
		s.out.Send(wire.Done, id, batchResult(outcomes))
	})
}

// batchResult is the reply to a batch. It is empty if all of it succeeded.
func batchResult(outcomes []error) *wire.Fields {
	if !slices.ContainsFunc(outcomes, func(err error) bool { return err != nil }) {
		return nil
	}
	f := &wire.Fields{Has: wire.Codes | wire.Errors, Codes: make([]string, len(outcomes)), Errors: make([]string, len(outcomes))}
	for i, err := range outcomes {
		if err != nil {
			f.Codes[i], f.Errors[i] = string(mailbox.CodeOf(err)), err.Error()
		}
	}
	return f
}
