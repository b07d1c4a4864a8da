package outbox

import (
	"slices"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

// answerWithin is how long a put waits for the other agent.
const answerWithin = 2 * time.Second

// waiter is a producer whose batch is in the outbox, and who has no answer yet.
type waiter struct {
	ids      []mailbox.ID // in the outbox
	deadline time.Time
	done     Done
}

func (w waiter) last() uint64 { return w.ids[len(w.ids)-1].Seq() }

// answer confirms the batch with the other agent's packed IDs. Without any, as for
// a batch that was stored before, the answer is queued.
func (w waiter) answer(packed []byte) {
	if len(packed) == 0 {
		w.done(w.ids, true, nil)
		return
	}
	ids := w.ids[:0]
	for id := range slices.Chunk(packed, idLen) {
		ids = append(ids, mailbox.ID(id))
	}
	w.done(ids, false, nil)
}

// releaseWaiters answers as queued those whose time is up, or all.
func (k *courier) releaseWaiters(all bool) {
	var released []waiter
	k.mu.Lock()
	now := time.Now()
	for o := range k.awaited {
		released = append(released, k.popWaiters(o, func(w waiter) bool { return all || now.After(w.deadline) })...)
	}
	k.mu.Unlock()
	for _, w := range released {
		w.done(w.ids, true, nil)
	}
}

// popWaiters takes waiters from the front while due. It needs the courier locked.
func (k *courier) popWaiters(o *outbox, due func(waiter) bool) []waiter {
	n := slices.IndexFunc(o.waiting, func(w waiter) bool { return !due(w) })
	if n < 0 {
		n = len(o.waiting)
		delete(k.awaited, o)
	}
	popped := o.waiting[:n:n]
	if o.waiting = o.waiting[n:]; len(o.waiting) == 0 {
		o.waiting = nil
	}
	return popped
}

func (k *courier) waitersThrough(o *outbox, last mailbox.ID) []waiter {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.popWaiters(o, func(w waiter) bool { return w.last() <= last.Seq() })
}
