package routing

import (
	"cmp"
	"context"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
)

// Large requests and replies take turns, so that a thousand clients with the
// largest message need no thousand buffers. Small ones never wait for them.
const (
	// SmallRequest is the size up to which a front end may read a request
	// without Session.Reserve.
	SmallRequest = 64 << 10
	// largeBytes bounds the large requests being read, and again the large
	// replies being written. One that is larger still takes all of it.
	largeBytes = 64 << 20
)

func (r *Router) waitForRoom(ctx context.Context, room *semaphore.Weighted, bytes int, what string) (int64, error) {
	ctx, cancel := context.WithTimeout(ctx, r.config.Limits.RequestTimeout/2)
	defer cancel()
	n := int64(min(bytes, largeBytes))
	if room.Acquire(ctx, n) != nil {
		return 0, mailbox.ErrLimit.With("the agent is busy with other large %s; try again", what)
	}
	return n, nil
}

// Reserve waits until the agent has room to read a request of this many bytes.
// Call release when the request has been put, or dropped.
func (s *Session) Reserve(ctx context.Context, bytes int) (release func(), err error) {
	if bytes <= SmallRequest {
		return func() {}, nil
	}
	n, err := s.router.waitForRoom(ctx, s.router.intake, bytes, "requests")
	if err != nil {
		return nil, err
	}
	return func() { s.router.intake.Release(n) }, nil
}

// replyRoom is one reply's share of Router.outlet.
type replyRoom struct {
	router *Router
	bytes  atomic.Int64
}

// claim returns what a mailbox calls once it knows that the reply is large.
func (r *replyRoom) claim(ctx context.Context) actors.Room {
	return func(bytes int) error {
		r.release() // waiting with room in hand could deadlock
		n, err := r.router.waitForRoom(ctx, r.router.outlet, bytes, "replies")
		if r.bytes.Add(n); err != nil {
			return cmp.Or(context.Cause(ctx), err) // a take that is called off has met no limit
		}
		return nil
	}
}

func (r *replyRoom) release() {
	if n := r.bytes.Swap(0); n > 0 {
		r.router.outlet.Release(n)
	}
}
