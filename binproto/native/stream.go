package native

import (
	"bufio"
	"container/list"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/binproto/internal/mux"
	"github.com/lyra-mq/lyra/binproto/internal/wire"
	"github.com/lyra-mq/lyra/mailbox"
)

// stream reads requests and starts them in order, on one goroutine.
type stream struct {
	conn *connection
	raw  *mux.Stream
	in   input
	out  *wire.Writer
	// ctx ends when the client has no more to say. Takes then stop waiting.
	ctx    context.Context
	cancel context.CancelFunc
	// unanswered counts the requests that are started and not yet answered.
	unanswered sync.WaitGroup

	// pipelined says that the stream has carried one of Lyra's requests, which may
	// be under way while the next is awaited. Such a stream is never idle.
	pipelined bool
	// mayIdle says that the stream is idle until its next request begins.
	mayIdle bool
	idle    *list.Element // its place in conn.streams, which guards it

	mu     sync.Mutex
	takers map[uint32]*taker
}

func newStream(c *connection, raw *mux.Stream) *stream {
	s := &stream{conn: c, raw: raw}
	s.ctx, s.cancel = context.WithCancel(c.ctx)
	s.in = input{conn: c, raw: raw, decoder: wire.Decoder{Limits: c.server.limits}}
	s.in.buffer = bufio.NewReader(&s.in)
	s.out = wire.NewWriter(s, s.writeFailed)
	return s
}

// Write writes to the stream under a deadline. Only s.out calls it.
func (s *stream) Write(p []byte) (int, error) {
	s.raw.SetWriteDeadline(time.Now().Add(s.conn.server.limits.RequestTimeout))
	return s.raw.Write(p)
}

// writeFailed drops a client that does not read, which frees its leases.
func (s *stream) writeFailed(err error) {
	if s.cancel(); !mux.IsReset(err) {
		s.conn.mux.Close()
	}
}

// serve returns when the replies are written. With a refusal, that is the
// answer to the first request, and the last.
func (s *stream) serve(refusal error) {
	defer context.AfterFunc(s.conn.stopping, s.in.interrupt)()
	defer s.cancel()
	defer s.in.releaseMemory()
	for r := new(request); s.next(r, refusal); {
		*r = request{} // an idle stream keeps no message alive
		s.in.releaseMemory()
		_ = s.out.AwaitSpace(s.conn.stopping)
	}
	s.cancel()
	s.unanswered.Wait()
	_ = s.out.Flush()
}

// header waits for the start of the next request.
func (s *stream) header() (wire.Header, error) {
	if !s.mayIdle {
		return s.in.header()
	}
	if evicted := s.conn.streams.setIdle(s); evicted != nil {
		go evicted.drop()
	}
	h, err := s.in.header()
	if !s.conn.streams.setBusy(s) {
		return h, errEvicted // The request is not served, since no reply could be written.
	}
	return h, err
}

var errEvicted = errors.New("the stream was idle for too long")

// drop closes an idle stream, once its last reply is written.
func (s *stream) drop() {
	_ = s.out.Flush()
	s.raw.Drop()
}

// next serves one request, and reports whether there may be another.
func (s *stream) next(r *request, refusal error) bool {
	var err error
	if r.Header, err = s.header(); err != nil {
		return false
	}
	if refusal != nil {
		s.answer(r.Header, refusal)
		return false
	}
	r.session = s.conn.session.Load()
	s.pipelined = s.pipelined || !r.Type.IsVega()
	s.mayIdle = r.session != nil && !s.pipelined
	k, known := kinds[r.Type]
	inSync := false
	if known {
		inSync, err = s.in.fields(r, k.keys)
	} else {
		inSync, err = s.in.skip(r.Header, mailbox.ErrInvalid.With("no request has type %d", r.Type))
	}
	if err == nil && r.session == nil && r.Type != wire.Login {
		err = errNoLogin
	}
	if err == nil {
		k.serve(s, r)
		return true
	}
	// A bad credit or cancel has the ID of a take. It ends that take, because the
	// client reads a failure with that ID as the take's end.
	if aimed := r.Type == wire.Credit || r.Type == wire.Cancel; !aimed || !s.abort(r.ID, err) {
		s.answer(r.Header, err)
	}
	return inSync
}
