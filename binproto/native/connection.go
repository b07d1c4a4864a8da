package native

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/lyra-mq/lyra/binproto/internal/mux"
	"github.com/lyra-mq/lyra/binproto/internal/wire"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
	"github.com/lyra-mq/lyra/routing"
)

// connection is one yamux session, with a goroutine for each of its streams.
type connection struct {
	server *Server
	who    string
	log    *slog.Logger
	mux    *mux.Session
	// ctx ends with the connection, and stopping with the agent.
	ctx, stopping context.Context

	// changing is held to log in, and to replace the session.
	changing sync.Mutex
	login    routing.Login
	session  atomic.Pointer[session] // nil until the login

	// extended says that the client has sent a hello, and so skips the message
	// fields that it does not know.
	extended atomic.Bool

	streams openStreams
	takes   atomic.Int32
	// answering is read-locked by each stream until its replies are written.
	answering sync.RWMutex
	// takeBudget bounds the bytes that are taken and not yet written, so that a
	// burst of takes does not load a whole backlog: see taker.ready.
	takeBudget *semaphore.Weighted
}

var (
	errNoLogin  = mailbox.ErrUnauthenticated.With("this agent has users, so the first request must be a login")
	errStopping = mailbox.ErrUnavailable.With("the agent is stopping")
)

func (c *connection) serve(stopping context.Context) {
	ctx, cancel := context.WithCancel(stopping)
	c.ctx, c.stopping, c.takeBudget = ctx, stopping, semaphore.NewWeighted(4*takeBytes)
	if c.server.router.NeedsLogin() {
		defer time.AfterFunc(c.server.limits.RequestTimeout, c.dropUnlessLoggedIn).Stop()
	} else {
		_ = c.logIn("", "")
	}
	defer context.AfterFunc(stopping, c.stop)()

	var streams sync.WaitGroup
	if err := c.accept(&streams); errors.Is(err, mux.ErrAbuse) {
		c.log.Warn("a native client broke a limit or the protocol", "error", err)
	}
	cancel()
	c.mux.Close()
	streams.Wait() // requests that arrived whole still take effect
	if t := c.session.Load(); t != nil {
		t.close()
	}
}

// accept serves streams until the session ends, and says why it has.
func (c *connection) accept(streams *sync.WaitGroup) error {
	for {
		raw, err := c.mux.Accept()
		if err != nil {
			return err
		}
		limit := maxStreams
		if c.session.Load() == nil {
			limit = maxStreamsBeforeLogin
		}
		// A refused stream costs memory too, until the client closes it.
		open := c.streams.add()
		if open > 2*limit {
			return fmt.Errorf("%w: the client keeps opening streams over the limit of %d", mux.ErrAbuse, limit)
		}
		streams.Go(func() {
			defer c.streams.remove()
			defer raw.Finish()
			defer c.recoverPanic()
			var refusal error
			if open > limit {
				refusal = mailbox.ErrLimit.With("a connection has at most %d streams in use, and %d before its login", maxStreams, maxStreamsBeforeLogin)
			}
			c.answering.RLock()
			defer c.answering.RUnlock()
			newStream(c, raw).serve(refusal)
		})
	}
}

// format returns how messages are written in the reply to a type of request.
func (c *connection) format(t wire.Type) codec.Format {
	return codec.Format{
		Phase:      t == wire.Peek,
		Extended:   t == wire.Peek || c.extended.Load(),
		LegacyTime: t.IsVega() && c.server.Dialect == Legacy,
	}
}

// recoverPanic limits a bug to one connection, as the listener does for its own goroutine.
func (c *connection) recoverPanic() {
	if cause := recover(); cause != nil {
		c.log.Error("a request's handler panicked", "cause", fmt.Sprint(cause), "stack", string(debug.Stack()))
		c.mux.Close()
	}
}

// stop ends the session once the requests that have begun are answered.
func (c *connection) stop() {
	defer time.AfterFunc(stopGrace, c.mux.Close).Stop()
	c.answering.Lock()
	defer c.answering.Unlock()
	c.mux.Close()
}

// dropUnlessLoggedIn ends a connection whose time to log in has run out.
func (c *connection) dropUnlessLoggedIn() {
	if c.session.Load() == nil {
		c.mux.Close()
	}
}

// logIn opens the connection's session. An agent without users accepts any login,
// so that a client need not know whether there are any.
func (c *connection) logIn(user, password string) error {
	c.changing.Lock()
	defer c.changing.Unlock()
	switch {
	case c.session.Load() == nil:
		c.login = routing.Login{User: user, Password: password, Who: c.who}
		return c.openSession()
	case c.server.router.NeedsLogin():
		return mailbox.ErrInvalid.With("the connection has logged in already")
	}
	return nil
}

func (c *connection) openSession() error {
	session, err := c.server.router.Open(c.ctx, c.login)
	if err == nil {
		c.session.Store(newSession(c, session))
	}
	return err
}

// release closes the session, as the end of the connection would, and opens a
// new one for the same user.
func (c *connection) release() error {
	c.changing.Lock()
	defer c.changing.Unlock()
	old := c.session.Load()
	if err := c.openSession(); err != nil {
		return err
	}
	old.close()
	return nil
}
