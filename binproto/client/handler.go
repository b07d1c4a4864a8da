package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/binproto/internal/wire"
)

// The delay before a failed message comes again doubles from firstRetry to lastRetry.
const (
	firstRetry = time.Second
	lastRetry  = 5 * time.Minute
)

var (
	errTimeout = fmt.Errorf("lyra: the handler timed out: %w", context.DeadlineExceeded)
	errPanic   = errors.New("the handler panicked")
	errGoexit  = errors.New("the handler's goroutine exited")
)

// handler runs a program's function on deliveries, and settles each by the outcome.
type handler struct {
	mailbox string
	handle  func(context.Context, *Delivery) error
	timeout time.Duration // zero for none
	log     *slog.Logger  // may be nil
}

// run handles one delivery. It sends to freed once the function has returned and
// the ack is on its way, so that the next message does not wait for the disk. An
// ack that fails means another delivery.
func (h *handler) run(ctx context.Context, d *Delivery, freed chan<- struct{}) {
	var once sync.Once
	var await func()
	settle := func(failure error) { once.Do(func() { await = h.settle(d, failure) }) }
	settleIfOverdue := func() {}
	if h.timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, h.timeout, errTimeout)
		defer cancel()
		settleIfOverdue = func() {
			if errors.Is(context.Cause(ctx), errTimeout) {
				settle(fmt.Errorf("the handler timed out after %s", h.timeout))
			}
		}
		defer context.AfterFunc(ctx, settleIfOverdue)()
	}

	failure := errGoexit // unless the function returns or panics
	defer func() {
		if value := recover(); value != nil {
			failure = fmt.Errorf("%w: %v", errPanic, value)
			cmp.Or(h.log, slog.Default()).Error("lyra: a handler panicked",
				"mailbox", h.mailbox, "id", d.ID, "panic", fmt.Sprint(value), "stack", string(debug.Stack()))
		}
		settleIfOverdue()
		settle(failure)
		freed <- struct{}{}
		await()
	}()
	failure = h.handle(ctx, d)
}

// settle sends an ack, or a nack if there is a failure. The function that it returns
// waits for the agent's answer.
func (h *handler) settle(d *Delivery, failure error) (await func()) {
	n := d.nacked.Load() // It is sent again, since its context may have ended.
	if failure != nil {
		reason := fmt.Sprint(failure) // Unlike a call of Error, this survives a nil pointer.
		if !errors.Is(failure, errPanic) {
			h.warn("lyra: a handler failed", d, failure)
		}
		if n == nil {
			n = &nack{backoff(firstRetry, lastRetry, d.lease.number), reason}
		}
	}
	t, f := wire.Ack, d.lease.fields()
	if n != nil {
		if t, f = wire.Nack, n.fields(d.lease); !d.conn.has(wire.FeatureReasons) {
			f.Has &^= wire.Reason // The message must go back, also without its reason.
		}
	}
	settled := newCall()
	err := d.conn.start(context.Background(), settled, t, f)
	return func() {
		if err == nil {
			err = (<-settled.replies).err
		}
		// The agent's ErrLeaseLost is usual, after a handler that settled by itself.
		if err != nil && !errors.Is(err, ErrLeaseLost) {
			h.warn("lyra: cannot settle a message, which may be delivered again", d, err)
		}
	}
}

func (h *handler) warn(message string, d *Delivery, err error) {
	if h.log != nil {
		h.log.Warn(message, "mailbox", h.mailbox, "id", d.ID, "deliveries", d.Deliveries, "error", err)
	}
}
