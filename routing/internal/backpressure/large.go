package backpressure

import (
	"cmp"
	"context"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/lyra-mq/lyra/mailbox"
)

// Large requests and replies take turns, so that a thousand clients with the
// largest message need no thousand buffers. Small ones never wait for them.

func (b *Budget) reserve(ctx context.Context, pool *semaphore.Weighted, bytes int, what string) (int64, error) {
	ctx, cancel := context.WithTimeout(ctx, b.maxWait)
	defer cancel()
	n := int64(min(bytes, LargeBytes))
	if pool.Acquire(ctx, n) != nil {
		return 0, mailbox.ErrLimit.With("the agent is busy with other large %s; try again", what)
	}
	return n, nil
}

// ReserveRequest waits until a request of this many bytes may be read.
func (b *Budget) ReserveRequest(ctx context.Context, bytes int) (release func(), err error) {
	if bytes <= SmallRequest {
		return func() {}, nil
	}
	n, err := b.reserve(ctx, b.largeRequests, bytes, "requests")
	if err != nil {
		return nil, err
	}
	return func() { b.largeRequests.Release(n) }, nil
}

// ReplyFits reports whether a large reply of this many bytes would go ahead without waiting.
func (b *Budget) ReplyFits(bytes int) bool {
	fits := b.largeReplies.TryAcquire(int64(bytes))
	if fits {
		b.largeReplies.Release(int64(bytes))
	}
	return fits
}

// Reply is the reservation for one reply at a time. It must not be copied once it is in use.
type Reply struct {
	budget *Budget
	bytes  atomic.Int64
}

// Reply returns a reservation that holds nothing yet.
func (b *Budget) Reply() Reply { return Reply{budget: b} }

// Reserver returns the function that a mailbox calls once it knows that a reply is large.
func (r *Reply) Reserver(ctx context.Context) func(bytes int) error {
	return func(bytes int) error {
		r.Release() // Two replies that each held bytes while waiting for more could deadlock.
		n, err := r.budget.reserve(ctx, r.budget.largeReplies, bytes, "replies")
		if r.bytes.Add(n); err != nil {
			return cmp.Or(context.Cause(ctx), err) // A cancelled take reports that, and not the limit.
		}
		return nil
	}
}

// Release gives back what is reserved. It may be called any number of times.
func (r *Reply) Release() {
	if n := r.bytes.Swap(0); n > 0 {
		r.budget.largeReplies.Release(n)
	}
}
