package native

import (
	"strings"

	"github.com/lyra-mq/lyra/binproto/internal/wire"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// request is one frame from the client. Its stream reuses it for the next.
type request struct {
	wire.Header
	wire.Fields
	session *session
}

// kind is what one type of request may hold, and what it does. serve owes the
// client a reply. Vega's requests make it before they return; Lyra's may make
// it later, so that the stream can go on reading.
type kind struct {
	keys  wire.Keys
	serve func(*stream, *request)
}

// publishCommand is the name to which a put is a publish.
const publishCommand = ":publish"

// lease is the keys that name a lease.
const lease = wire.MessageID | wire.Delivery

var kinds = map[wire.Type]kind{
	wire.VegaDeclare:   {wire.Name, changing((*session).declare)},
	wire.VegaEphemeral: {wire.Name, changing((*session).declareEphemeral)},
	wire.VegaAbandon:   {wire.Name, changing((*session).abandon)},
	wire.VegaPoll:      {wire.Name, (*stream).poll},
	wire.VegaLongPoll:  {wire.Name | wire.Duration, (*stream).poll},
	wire.VegaPush:      {wire.Name | wire.Message, changing((*session).push)},
	wire.VegaClose:     {0, (*stream).release},
	wire.VegaNack:      {wire.MessageID, changing(settling(mailbox.Nack))},
	wire.VegaAck:       {wire.MessageID, changing(settling(mailbox.Ack))},
	wire.VegaStats:     {0, (*stream).stats},

	wire.Login:     {wire.User | wire.Password, (*stream).logIn},
	wire.Declare:   {wire.Name | wire.Settings, changing((*session).declare)},
	wire.Ephemeral: {wire.Name, changing((*session).declareEphemeral)},
	wire.Configure: {wire.Name | wire.Settings, changing((*session).configure)},
	wire.Abandon:   {wire.Name, changing((*session).abandon)},
	wire.Put:       {wire.Name | wire.Messages | wire.Delays | wire.Everywhere | wire.IdempotencyKey, (*stream).put},
	wire.Take:      {wire.Name | wire.Max | wire.Wait | wire.Lease, (*stream).take},
	wire.Ack:       {lease, changing(settling(mailbox.Ack))},
	wire.Nack:      {lease | wire.Delay | wire.Reason, changing(settling(mailbox.Nack))},
	wire.Extend:    {lease | wire.Lease, changing((*session).extend)},
	wire.Return:    {lease, changing(settling(mailbox.Return))},
	wire.Consume:   {wire.Name | wire.Count | wire.Lease, (*stream).consume},
	wire.Credit:    {wire.Count, (*stream).credit},
	wire.Cancel:    {0, (*stream).cancelTake},
	wire.Hello:     {0, (*stream).hello},
	wire.AckBatch:  {wire.MessageIDs, (*stream).ackBatch},
	wire.Remove:    {wire.MessageID, changing(settling(mailbox.Remove))},
	wire.Peek:      {wire.Name | wire.After | wire.Max, (*stream).peek},
	wire.Redrive:   {wire.Name | wire.MessageIDs | wire.Max, (*stream).redrive},
}

var features = []wire.Feature{
	wire.FeatureGroups, wire.FeatureIdempotency, wire.FeatureReceipts, wire.FeatureReasons,
	wire.FeatureAckBatch, wire.FeatureRemove, wire.FeaturePeek, wire.FeatureRedrive,
}

// change is a request whose reply says only whether it worked.
type change func(s *session, f *wire.Fields, done func(error))

func changing(do change) func(*stream, *request) {
	return func(s *stream, r *request) {
		h := r.Header
		if h.Type.IsVega() {
			result := make(chan error, 1)
			do(r.session, &r.Fields, func(err error) { result <- err })
			s.answer(h, <-result)
			return
		}
		s.unanswered.Add(1)
		do(r.session, &r.Fields, func(err error) {
			s.answer(h, err)
			s.unanswered.Done()
		})
	}
}

func (s *session) push(f *wire.Fields, done func(error)) {
	if len(f.Messages) == 0 {
		done(mailbox.ErrInvalid.With("a push needs a Message"))
		return
	}
	f.Everywhere = true
	s.put(f, func(_ routing.Receipt, err error) { done(err) })
}

func (s *stream) logIn(r *request) { s.answer(r.Header, s.conn.logIn(r.User, r.Password)) }

func (s *stream) hello(r *request) {
	s.conn.extended.Store(true)
	s.out.Send(wire.Done, r.ID, &wire.Fields{Has: wire.Features, Features: features})
}

func (s *stream) release(r *request) { s.answer(r.Header, s.conn.release()) }

func (s *stream) stats(r *request) {
	s.out.Send(wire.VegaStatsReply, 0, &wire.Fields{Has: wire.InFlight, InFlight: r.session.polled.count()})
}

func (s *stream) put(r *request) {
	h, showCopies := r.Header, r.Name == publishCommand && s.conn.extended.Load()
	s.unanswered.Add(1)
	r.session.put(&r.Fields, func(receipt routing.Receipt, err error) {
		defer s.unanswered.Done()
		if err != nil {
			s.answer(h, err)
			return
		}
		reply := wire.Fields{Has: wire.MessageIDs, MessageIDs: receipt.IDs, Queued: receipt.Queued, Copies: receipt.Copies}
		if receipt.Queued {
			reply.Has |= wire.Queued
		}
		if showCopies {
			reply.Has |= wire.Copies
		}
		s.out.Send(wire.Done, h.ID, &reply)
	})
}

// vegaTexts are what Vega's clients look for in an error.
var vegaTexts = map[mailbox.Code]string{
	mailbox.ErrNoMailbox: "No such mailbox available",
	mailbox.ErrNoMessage: "Unknown message id",
	mailbox.ErrStale:     "Unknown message id",
}

// answer sends a reply that has no result. It does not block.
func (s *stream) answer(h wire.Header, err error) {
	if err == nil {
		if h.Type.IsVega() {
			s.out.Send(wire.VegaSuccess, 0, nil)
		} else {
			s.out.Send(wire.Done, h.ID, nil)
		}
		return
	}
	code, text := mailbox.CodeOf(err), err.Error()
	if code == mailbox.ErrInternal {
		s.conn.log.Error("a request failed", "type", int(h.Type), "error", err)
	}
	if !h.Type.IsVega() {
		s.out.Send(wire.Failed, h.ID, &wire.Fields{Has: wire.Code | wire.Error, Code: string(code), Error: text})
		return
	}
	if vega, ok := vegaTexts[code]; ok {
		text = vega + strings.TrimPrefix(text, string(code))
	}
	s.out.Send(wire.VegaError, 0, &wire.Fields{Has: wire.Error, Error: text})
}
