package backpressure

import (
	"context"

	"golang.org/x/sync/semaphore"
)

// Window bounds the bytes that one client has on their way to the disk.
type Window struct {
	budget     *Budget
	connection *semaphore.Weighted // nil for a client that waits for each request
}

// Pipelined returns a window for a connection that sends requests without waiting for their answers.
func (b *Budget) Pipelined() Window { return Window{b, semaphore.NewWeighted(ConnectionWindow)} }

// Single returns a window for a client that waits for each answer. Only the agent's bound applies to it.
func (b *Budget) Single() Window { return Window{budget: b} }

// IsPipelined reports whether the window has a bound of its own.
func (w Window) IsPipelined() bool { return w.connection != nil }

// Blocked reports whether a charge is waiting for a pipelined window's own bound.
func (w Window) Blocked() bool { return !w.connection.TryAcquire(0) }

// Drain waits until all charges of a pipelined window have been released.
func (w Window) Drain() {
	_ = w.connection.Acquire(context.Background(), ConnectionWindow)
	w.connection.Release(ConnectionWindow)
}

// Charge is one request's bytes in a Window. The zero Charge holds none.
type Charge struct {
	window Window
	bytes  int64
}

// Charge waits until a request with this many bytes of messages fits. It takes
// no context, because the disk empties the windows whatever clients do.
func (w Window) Charge(bytes int) Charge {
	c := Charge{w, int64(bytes) + RequestCost}
	if w.connection != nil {
		_ = w.connection.Acquire(context.Background(), min(c.bytes, ConnectionWindow))
	}
	_ = w.budget.inFlight.Acquire(context.Background(), min(c.bytes, AgentWindow))
	return c
}

// Release gives the bytes back. Call it once.
func (c Charge) Release() {
	if c.bytes == 0 {
		return
	}
	c.window.budget.inFlight.Release(min(c.bytes, AgentWindow))
	if connection := c.window.connection; connection != nil {
		connection.Release(min(c.bytes, ConnectionWindow))
	}
}

// Then returns a done function that releases the charge and calls next, which may be nil.
func (c Charge) Then(next func(error)) func(error) {
	return func(err error) {
		c.Release()
		if next != nil {
			next(err)
		}
	}
}
