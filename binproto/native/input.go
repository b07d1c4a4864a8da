package native

import (
	"bufio"
	"errors"
	"io"
	"time"

	"github.com/lyra-mq/lyra/binproto/internal/mux"
	"github.com/lyra-mq/lyra/binproto/internal/wire"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

const (
	// keyBytes is more than the keys of one message take on the wire.
	keyBytes = 256
	// receiptBytes is more than a receipt takes.
	receiptBytes = 64
)

// input reads a stream's requests: of bounded size, and in bounded time once
// they have begun.
type input struct {
	conn    *connection
	raw     *mux.Stream
	buffer  *bufio.Reader
	decoder wire.Decoder

	begun    bool
	deadline time.Time  // of this request, once it has had to wait
	watched  chan error // the outcome of watchForEnd, which has the buffer until then

	// A large request has reserved this much of the agent's memory budget.
	reserved int64
	releases []func()
}

// Read reads from the stream under the request's deadline. Only in.buffer calls it.
func (in *input) Read(p []byte) (int, error) {
	if in.begun {
		if in.raw.ExpectMore(); in.deadline.IsZero() {
			in.deadline = time.Now().Add(in.conn.server.limits.RequestTimeout)
		}
	}
	// The check comes second, because the deadline may have replaced the one by
	// which a stopping agent interrupts the read.
	if in.raw.SetReadDeadline(in.deadline); in.conn.stopping.Err() != nil {
		return 0, errStopping
	}
	return in.raw.Read(p)
}

func (in *input) interrupt() { in.raw.SetReadDeadline(time.Now()) }

// await waits for as long as it takes until a request begins.
func (in *input) await() error {
	in.begun, in.deadline = false, time.Time{}
	_, err := in.buffer.Peek(1)
	return err
}

// watchForEnd starts the wait for the next request early, and calls ended if
// there will be none.
func (in *input) watchForEnd(ended func()) {
	watched := make(chan error, 1)
	in.watched = watched
	go func() {
		err := in.await()
		if err != nil {
			ended()
		}
		watched <- err
	}()
}

func (in *input) header() (_ wire.Header, err error) {
	if in.watched != nil {
		err, in.watched = <-in.watched, nil
	} else {
		err = in.await()
	}
	if err != nil {
		return wire.Header{}, err
	}
	in.begun = true
	return wire.ReadHeader(in.buffer)
}

// fields reads a request's map. inSync says whether the next request can be found.
func (in *input) fields(r *request, keys wire.Keys) (inSync bool, err error) {
	switch {
	case r.Type.IsVega() && keys == 0:
		return true, nil
	case r.Type.IsVega():
		if err := in.decoder.ReadValue(in.buffer, func(size int64) error { return in.allow(r, size) }); err != nil {
			return false, in.explain(err)
		}
	default:
		if err := in.allow(r, int64(r.Length)); err != nil {
			return in.skip(r.Header, err)
		}
		if err := in.decoder.ReadLength(in.buffer, int(r.Length)); err != nil {
			return false, in.explain(err)
		}
	}
	return true, in.decoder.Decode(&r.Fields, keys)
}

// skip passes over a request that is refused, if its end can be found.
func (in *input) skip(h wire.Header, refusal error) (inSync bool, _ error) {
	// A length far over any limit is more likely garbage than worth waiting for.
	if h.Type.IsVega() || int64(h.Length) > 4*in.limit(wire.Put) {
		return false, refusal
	}
	_, err := io.CopyN(io.Discard, in.buffer, int64(h.Length))
	return err == nil, refusal
}

// explain turns a failed read into the error that the client is told.
func (in *input) explain(err error) error {
	if _, ours := errors.AsType[*mailbox.Error](err); ours {
		return err
	}
	switch {
	case in.conn.stopping.Err() != nil:
		return errStopping
	case mux.IsTimeout(err):
		return mailbox.ErrLimit.With("the request took too long to arrive (-request-timeout)")
	}
	return mailbox.ErrInvalid.With("the stream ended within a request")
}

func (in *input) limit(t wire.Type) int64 {
	limits := in.conn.server.limits
	switch t {
	case wire.Put:
		return int64(limits.BatchBytes()) + int64(limits.BatchMessages)*keyBytes
	case wire.AckBatch, wire.Redrive:
		return routing.SmallRequest + int64(limits.BatchMessages)*receiptBytes
	case wire.VegaPush:
		return int64(limits.MessageBytes) + in.slack()
	}
	return routing.SmallRequest
}

// slack is what a push may hold beside its body.
func (in *input) slack() int64 {
	return int64(in.conn.server.limits.HeaderBytes) + routing.SmallRequest
}

// allow checks that a request may grow to a size, and reserves the memory for it.
func (in *input) allow(r *request, size int64) error {
	switch {
	case r.session == nil && size > maxRequestBeforeLogin:
		return errNoLogin
	case size <= max(routing.SmallRequest, in.reserved):
		return nil
	case size > in.limit(r.Type) && r.Type == wire.VegaPush:
		return in.conn.server.limits.CheckBody(size)
	case size > in.limit(r.Type):
		return mailbox.ErrTooLarge.With("a request of type %d takes at most %d bytes", r.Type, in.limit(r.Type))
	}
	// A push does not say how long it is, but beyond its body there is little.
	if r.Type.IsVega() {
		size = min(size+in.slack(), in.limit(r.Type))
	}
	release, err := r.session.routing.Reserve(in.conn.stopping, int(max(size-in.reserved, routing.SmallRequest+1)))
	if err == nil {
		in.reserved, in.releases = size, append(in.releases, release)
	}
	return err
}

func (in *input) releaseMemory() {
	for _, release := range in.releases {
		release()
	}
	in.reserved, in.releases = 0, nil
}
