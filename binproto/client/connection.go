package client

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/binproto/internal/mux"
	"github.com/lyra-mq/lyra/binproto/internal/sockopt"
	"github.com/lyra-mq/lyra/binproto/internal/wire"
	"github.com/lyra-mq/lyra/mailbox"
)

const (
	// An agent that is silent for keepAlive and replyTimeout together is given up.
	keepAlive    = 10 * time.Second
	replyTimeout = 20 * time.Second
	// closeTimeout is how long Close waits for the agent to release what it holds.
	closeTimeout = 2 * time.Second
	// maxPutBytes keeps a frame's length within its four bytes.
	maxPutBytes = 1 << 30
)

// connection is one of a Client's successive sockets. It has one stream, on which all
// requests are pipelined.
type connection struct {
	socket net.Conn
	mux    *mux.Session
	out    *wire.Writer
	// ctx ends with the connection, and its cause says why.
	ctx     context.Context
	cancel  context.CancelCauseFunc
	reading sync.WaitGroup
	replies replies
	// features is what the agent can do. It does not change after the login.
	features []wire.Feature

	mu     sync.Mutex
	lastID uint32
	calls  map[uint32]*call // nil once the connection has ended
}

// call is a request that waits for its last reply.
type call struct {
	id  uint32
	end wire.Position
	// replies has room for all that can come, so the reader never blocks.
	replies chan reply
}

type reply struct {
	ids      []string
	messages []mailbox.Delivery
	features []wire.Feature
	// outcomes has an entry for each message of a batch, unless all succeeded.
	outcomes []error
	redriven Redriven
	more     bool
	err      error
}

// newCall returns a call that has one reply.
func newCall() *call { return &call{replies: make(chan reply, 1)} }

var idleCalls = sync.Pool{New: func() any { return newCall() }}

func connect(ctx context.Context, address string, options Options) (*connection, error) {
	ctx, cancel := context.WithTimeout(ctx, replyTimeout)
	defer cancel()
	dialer := sockopt.Dialer(keepAlive + replyTimeout)
	dial := dialer.DialContext
	if options.TLS != nil {
		dial = (&tls.Dialer{NetDialer: dialer, Config: options.TLS}).DialContext
	}
	socket, err := dial(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("lyra: cannot reach the agent at %s: %w", address, err)
	}
	// The login's ID is a line feed, so the HTTP port, if that is what was
	// dialled, refuses at once instead of waiting for the end of a line.
	c := &connection{socket: socket, lastID: '\n' - 1, calls: map[uint32]*call{}}
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	c.mux = mux.Client(socket, mux.Config{Timeout: replyTimeout, KeepAlive: keepAlive, Log: slog.New(slog.DiscardHandler)})
	if err = c.logIn(ctx, options); err == nil {
		return c, nil
	}
	c.close()
	if errors.Is(err, ErrDenied) {
		return nil, err
	}
	// The cause is only quoted: to the caller, no outcome is unknown.
	return nil, errors.Join(ctx.Err(), fmt.Errorf("lyra: %s did not answer the login; check that it is an agent's native port, "+
		"that both sides or neither use TLS, and the agent's -max-connections (%s)", address, err.Error()))
}

func (c *connection) logIn(ctx context.Context, options Options) error {
	stream, err := c.mux.Open()
	if err != nil {
		return err
	}
	c.out = wire.NewWriter(stream, func(error) { c.mux.Close() })
	c.reading.Go(func() { c.end(c.read(stream)) })
	_, err = c.call(ctx, wire.Login, &wire.Fields{Has: wire.User | wire.Password, User: options.User, Password: options.Password})
	if err != nil {
		return err
	}
	hello, err := c.call(ctx, wire.Hello, &wire.Fields{})
	if errors.Is(err, ErrInvalid) { // The agent is older than this request.
		return nil
	}
	c.features = hello.features
	return err
}

func (c *connection) close() {
	c.mux.Close()
	_ = c.socket.Close()
	c.reading.Wait()
}

// closeGracefully closes the connection once the agent has released its leases
// and ephemeral mailboxes, so that other clients find that done.
func (c *connection) closeGracefully() {
	c.cancel(ErrClosed)
	c.out.Send(wire.VegaClose, 0, nil) // its reply ends the reader
	defer time.AfterFunc(closeTimeout, c.mux.Close).Stop()
	c.reading.Wait()
	c.close()
}

// unlimited is for replies: the agent has applied its own limits.
var unlimited = mailbox.Limits{MessageBytes: math.MaxInt32 / 2, HeaderBytes: math.MaxInt32 / 4, BatchMessages: math.MaxInt32}

func (c *connection) read(stream io.Reader) error {
	const keys = wire.MessageIDs | wire.Messages | wire.Topics | wire.Code | wire.Error |
		wire.Features | wire.Codes | wire.Errors | wire.Moved | wire.Left | wire.Reason
	in := bufio.NewReaderSize(stream, 32<<10)
	decoder := wire.Decoder{Limits: unlimited, Lenient: true}
	var f wire.Fields
	for {
		h, err := wire.ReadHeader(in)
		if err != nil {
			return err
		}
		if h.Type < wire.Done || h.Type > wire.Deliver || h.Length > math.MaxInt32 {
			return fmt.Errorf("unexpected reply of type %d", h.Type)
		}
		if err := decoder.ReadLength(in, int(h.Length)); err != nil {
			return err
		}
		if err := decoder.Decode(&f, keys); err != nil {
			return err
		}
		if err := c.dispatch(h.ID, replyOf(h.Type, &f)); err != nil {
			return err
		}
	}
}

func replyOf(t wire.Type, f *wire.Fields) reply {
	r := reply{
		ids: f.IDTexts, messages: f.Messages, features: f.Features, more: t == wire.Deliver,
		redriven: Redriven{Moved: f.Moved, Left: f.Left, Reason: f.Reason},
	}
	if t == wire.Failed {
		r.err = refused(f.Code, f.Error)
	}
	for i, code := range f.Codes {
		if r.outcomes = append(r.outcomes, nil); code != "" && i < len(f.Errors) {
			r.outcomes[i] = refused(code, f.Errors[i])
		} else if code != "" {
			r.outcomes[i] = refused(code, code)
		}
	}
	return r
}

func (c *connection) dispatch(id uint32, r reply) error {
	c.mu.Lock()
	k := c.calls[id]
	if !r.more {
		delete(c.calls, id)
	}
	c.mu.Unlock()
	switch {
	case k == nil:
		return fmt.Errorf("a reply to request %d, which is not under way", id)
	case r.more && len(k.replies) >= cap(k.replies)-1:
		return errors.New("deliveries beyond the credit")
	}
	k.replies <- r
	return nil
}

// end fails the calls under way, each according to whether it may have left.
func (c *connection) end(cause error) {
	c.cancel(fmt.Errorf("the connection ended: %s", cause.Error()))
	lost := unanswered(context.Cause(c.ctx))
	c.mu.Lock()
	defer c.mu.Unlock()
	left := c.out.Stop(cause)
	for _, k := range c.calls {
		if k.end > left {
			k.replies <- reply{err: errNotSent}
		} else {
			k.replies <- reply{err: lost}
		}
	}
	c.calls = nil
}

// start sends a request. Unless it fails, k gets a last reply.
func (c *connection) start(ctx context.Context, k *call, t wire.Type, f *wire.Fields) error {
	if err := c.checkSupported(t, f); err != nil {
		return err
	}
	var size int64
	for _, m := range f.Messages {
		size += int64(m.Size())
	}
	if size > maxPutBytes {
		return fmt.Errorf("%w: no agent takes %d bytes in one put", ErrInvalid, size)
	}
	if err := c.out.AwaitSpace(ctx); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.calls == nil || c.ctx.Err() != nil {
		return errNotSent
	}
	for c.lastID++; c.calls[c.lastID] != nil; { // a consume can outlast four billion requests
		c.lastID++
	}
	k.id, k.end = c.lastID, c.out.Send(t, c.lastID, f)
	c.calls[k.id] = k
	return nil
}

// call makes a request that has one reply.
func (c *connection) call(ctx context.Context, t wire.Type, f *wire.Fields) (reply, error) {
	k, _ := idleCalls.Get().(*call)
	if err := c.start(ctx, k, t, f); err != nil {
		return reply{}, err
	}
	select {
	case r := <-k.replies:
		idleCalls.Put(k)
		return r, r.err
	case <-ctx.Done():
	}
	if t != wire.Take {
		return reply{}, fmt.Errorf("%w: %w", ErrUnknownOutcome, ctx.Err())
	}
	c.out.Send(wire.Cancel, k.id, nil)
	go func() { c.returnUnseen((<-k.replies).messages) }()
	return reply{}, ctx.Err()
}

// returnUnseen returns messages that nobody has seen, so that their deliveries do not count.
func (c *connection) returnUnseen(messages []mailbox.Delivery) {
	for _, d := range messages {
		_ = c.start(context.Background(), newCall(), wire.Return, leaseOf(d).fields())
	}
}
