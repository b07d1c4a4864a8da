package routing

import (
	"context"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/backpressure"
)

// Pipeline is a Session's methods in a form that does not wait for the disk.
// Calls take effect in the order in which they are made. They block only while
// the connection or the agent has too much in flight, which is what stops a
// front end from reading further.
//
// A done function is called exactly once, after the sync or with the error, on
// any goroutine; it must not block, and it may be nil. Methods without one have
// taken effect when they return, and are durable at the next Sync.
type Pipeline struct {
	session *Session
	window  backpressure.Window
}

// Pipeline returns a pipeline with a window of its own. Make one for each connection.
func (s *Session) Pipeline() Pipeline {
	return Pipeline{s, s.router.budget.Pipelined()}
}

// single returns a pipeline for one call whose outcome the caller waits for.
func (s *Session) single() Pipeline { return Pipeline{s, s.router.budget.Single()} }

// change runs a write, which is charged to the window until it is durable. The
// write calls done only if it returns nil.
func (p Pipeline) change(bytes int, write func(done func(error)) error) error {
	c := p.window.Charge(bytes)
	err := write(c.Then(nil))
	if err != nil {
		c.Release()
	}
	return err
}

// Sync calls done once the effects of the methods without a done function are durable.
func (p Pipeline) Sync(done func(error)) {
	p.session.router.store.Commit(nil, p.window.Charge(0).Then(done))
}

// Drain waits until nothing of the pipeline's is in flight, and its puts are visible.
func (p Pipeline) Drain() { p.window.Drain() }

// Declare is Session.Declare.
func (p Pipeline) Declare(name string, settings mailbox.Settings) (created bool, err error) {
	err = p.change(0, func(done func(error)) error {
		_, created, err = p.session.declare(context.Background(), name, settings, done)
		return err
	})
	return created, err
}

// Configure is Session.Configure.
func (p Pipeline) Configure(name string, change func(*mailbox.Settings) error) error {
	return p.change(0, func(done func(error)) error { return p.session.configure(context.Background(), name, change, done) })
}

// Abandon is Session.Abandon.
func (p Pipeline) Abandon(name string, referrers actors.Referrers) error {
	return p.change(0, func(done func(error)) error { return p.session.abandon(context.Background(), name, referrers, done) })
}

// Flush calls done once a mailbox has served all earlier requests, and
// all that has taken effect anywhere is durable.
func (p Pipeline) Flush(name string, done func(error)) {
	if m := p.session.router.mailboxes.ByName(name); m != nil {
		m.Flush(p.window.Charge(0).Then(done))
	} else {
		p.Sync(done)
	}
}
