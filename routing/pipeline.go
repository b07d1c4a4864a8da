package routing

import (
	"context"

	"golang.org/x/sync/semaphore"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
)

// Back-pressure. Actors' queues have no bound, so these are it. A request that
// is larger than a bound takes all of it.
const (
	connectionWindow = 4 << 20
	agentWindow      = 32 << 20
	// requestCost is about what any request takes in memory, beyond its messages.
	requestCost = 512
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
	window  *semaphore.Weighted // nil when the caller waits for each call
}

// Pipeline returns a pipeline with a window of its own. Make one for each connection.
func (s *Session) Pipeline() Pipeline {
	return Pipeline{s, semaphore.NewWeighted(connectionWindow)}
}

func (s *Session) single() Pipeline { return Pipeline{session: s} }

// charge is room in the windows. The zero charge is none.
type charge struct {
	pipeline Pipeline
	bytes    int64
}

// charge needs no context: the disk drains the windows whatever clients do.
func (p Pipeline) charge(bytes int) charge {
	c := charge{p, int64(bytes) + requestCost}
	if p.window != nil {
		_ = p.window.Acquire(context.Background(), min(c.bytes, connectionWindow))
	}
	_ = p.session.router.inFlight.Acquire(context.Background(), min(c.bytes, agentWindow))
	return c
}

func (c charge) release() {
	if c.bytes == 0 {
		return
	}
	c.pipeline.session.router.inFlight.Release(min(c.bytes, agentWindow))
	if window := c.pipeline.window; window != nil {
		window.Release(min(c.bytes, connectionWindow))
	}
}

// then returns a done function that releases the charge and calls next.
func (c charge) then(next func(error)) func(error) {
	return func(err error) {
		c.release()
		if next != nil {
			next(err)
		}
	}
}

// change charges for a write that calls done only if it returns nil.
func (p Pipeline) change(bytes int, write func(done func(error)) error) error {
	c := p.charge(bytes)
	err := write(c.then(nil))
	if err != nil {
		c.release()
	}
	return err
}

// Sync calls done once the effects of the methods without a done function are durable.
func (p Pipeline) Sync(done func(error)) { p.session.router.store.Commit(nil, p.charge(0).then(done)) }

// Drain waits until nothing of the pipeline's is in flight, and its puts are visible.
func (p Pipeline) Drain() {
	_ = p.window.Acquire(context.Background(), connectionWindow)
	p.window.Release(connectionWindow)
}

// Declare is Session.Declare.
func (p Pipeline) Declare(name string, settings mailbox.Settings) (created bool, err error) {
	err = p.change(0, func(done func(error)) error {
		_, created, err = p.session.declare(name, settings, done)
		return err
	})
	return created, err
}

// Configure is Session.Configure.
func (p Pipeline) Configure(name string, change func(*mailbox.Settings) error) error {
	return p.change(0, func(done func(error)) error { return p.session.configure(name, change, done) })
}

// Abandon is Session.Abandon.
func (p Pipeline) Abandon(name string, referrers actors.Referrers) error {
	return p.change(0, func(done func(error)) error { return p.session.abandon(name, referrers, done) })
}

// Flush calls done once a local mailbox has served all earlier requests, and
// all that has taken effect anywhere is durable.
func (p Pipeline) Flush(name string, done func(error)) {
	if m := p.session.router.registry.Lookup(name); m != nil {
		m.Flush(p.charge(0).then(done))
	} else {
		p.Sync(done)
	}
}
