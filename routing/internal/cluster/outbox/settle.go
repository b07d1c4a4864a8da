package outbox

import (
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
)

// settle acts on the other agent's answer to a shipment.
func (k *courier) settle(r *wire.Result) {
	f := k.flights[r.Serial]
	if f == nil || len(r.Fresh) > len(f.batches) {
		return // it was given up on
	}
	o := f.outbox
	k.answered = max(k.answered, f.serial)
	if k.progress, k.timeouts = time.Now(), 0; o.inFlight[0] != f { // the result before it was lost, or is late
		k.rewind(o)
		return
	}
	k.removeFlight(o)
	if stored := f.batches[:len(r.Fresh)]; len(stored) > 0 {
		k.confirm(o, stored, r)
	}
	if len(r.Fresh) < len(f.batches) {
		k.rewind(o)
		k.refused(o, f.batches[len(r.Fresh)], r.Refusal)
	} else if k.isNewest(o, f.batches[len(f.batches)-1].last()) {
		k.retire(o) // it is empty, with no need to look
		return
	}
	k.schedule(o)
}

func (k *courier) isNewest(o *outbox, id mailbox.ID) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return o.newest == id
}

const idLen = len(mailbox.ID{})

// confirm answers the producers of batches that the other agent has on its disk.
func (k *courier) confirm(o *outbox, stored []batch, r *wire.Result) {
	last := stored[len(stored)-1].last()
	waiters, packed := k.waitersThrough(o, last), r.IDs
	for i, b := range stored {
		k.sent.Add(uint64(len(b)))
		var w waiter
		if len(waiters) > 0 && waiters[0].last() == b.last().Seq() {
			w, waiters = waiters[0], waiters[1:]
		}
		count, differs := r.Counts[i]
		if !differs {
			count = len(b)
		}
		var ids []byte
		if r.Fresh[i] == 1 && count > 0 && count <= len(packed)/idLen {
			ids, packed = packed[:count*idLen], packed[count*idLen:]
		}
		if w.done != nil {
			w.answer(ids)
		}
	}
	for _, w := range waiters { // none, unless a message could not be read
		w.done(w.ids, true, nil)
	}
	// If a crash undoes this, the batches are sent again and found stored.
	o.mailbox.RemoveThrough(last, nil)
	o.removing, o.probing, o.failures = true, false, 0
}

// refused hands back, moves or retries the first batch of an outbox. It waits for the disk: were a
// crash to bring the batch back after later ones, it would pass for stored.
func (k *courier) refused(o *outbox, b batch, why *mailbox.Error) {
	if why == nil {
		why = mailbox.ErrUnavailable.With("the other agent gave no reason")
	}
	k.mu.Lock()
	handedOver := why.Code == mailbox.ErrNoMailbox && k.handOverIfReplicated(o)
	k.mu.Unlock()
	if why.Code == mailbox.ErrUnavailable || handedOver {
		k.retryLater(o, why)
		return
	}
	if waiters := k.waitersThrough(o, b.last()); len(waiters) > 0 {
		var outcome error = why
		if err := k.removeThrough(o, b.last()); err != nil {
			outcome = mailbox.ErrUnavailable.With("%v", err)
		}
		for _, w := range waiters {
			w.done(nil, false, outcome)
		}
		return
	}
	switch why.Code {
	case mailbox.ErrNoMailbox, mailbox.ErrTooLarge, mailbox.ErrKeyRange, mailbox.ErrDuplicate, mailbox.ErrInvalid:
		k.moveToUndeliverable(o, b, why)
	case mailbox.ErrFull:
		if len(b) > 1 && int64(len(b)) > why.Max { // it would not fit an empty mailbox
			k.moveToUndeliverable(o, b, why)
		} else {
			k.retryLater(o, why)
		}
	default:
		k.retryLater(o, why)
	}
}

func (k *courier) removeThrough(o *outbox, last mailbox.ID) error {
	return actors.AwaitErr(k.ctx, func(done func(error)) { o.mailbox.RemoveThrough(last, done) })
}
