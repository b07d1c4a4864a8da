package cluster

import (
	"context"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
)

const (
	outboxPrefix = ":outbox/"
	// answerWithin is how long a put waits for the other agent.
	answerWithin = 2 * time.Second
)

// ParseOutbox returns the identity of the agent, and the name of the mailbox,
// that an outbox is for. ok is false for any other mailbox.
func ParseOutbox(name string) (agent, target string, ok bool) {
	if name, ok = strings.CutPrefix(name, outboxPrefix); !ok {
		return "", "", false
	}
	return strings.Cut(name, "/")
}

// outbox is a transit mailbox with one reader, its courier, which therefore
// needs no leases: it peeks onward from a cursor, and removes what is settled.
type outbox struct {
	mailbox *actors.Mailbox
	target  string

	// Guarded by the courier's lock.
	putting int        // puts that are not synced yet
	waiting []waiter   // in order
	newest  mailbox.ID // of the puts of this run
	queued  bool       // in courier.ready

	// The courier's own.
	cursor   mailbox.ID // the last message in flight
	inFlight []*flight
	// careful sends one batch at a time, from a refusal or a silence until a success.
	careful  bool
	retryAt  time.Time
	setbacks int
}

// waiter is a producer whose batch is in the outbox, and who has no answer yet.
type waiter struct {
	ids      []mailbox.ID // in the outbox
	deadline time.Time
	done     Done
}

func (w waiter) last() uint64 { return w.ids[len(w.ids)-1].Seq() }

// Done gets the outcome of a put to another agent. If queued, that agent has not
// answered, the outbox will deliver later, and the IDs are the outbox's.
type Done func(ids []mailbox.ID, queued bool, err error)

// Put stores a batch in the outbox for a route. It calls stored once that is
// synced or refused, and then done; neither may block. copies has the identities
// of the agents that get the batch too. A move is answered as queued at once:
// its old place is gone, so it cannot be handed back.
func (c *Cluster) Put(to Route, put actors.Put, copies string, stored func(), done Done) {
	transit := mailbox.Transit{Following: len(put.Messages) - 1, RefuseDuplicates: !put.SkipDuplicates, Copies: copies}
	if transit != (mailbox.Transit{}) {
		first := *put.Messages[0]
		first.Transit = &transit
		put.Messages = append([]*mailbox.Message{&first}, put.Messages[1:]...)
	}
	c.fill(to, put, to.Alive && len(put.Replaces) == 0, stored, done)
}

// Queue stores messages in the outbox for a route, each as a batch of its own,
// so that one which is refused takes no other with it. It answers them as queued.
func (c *Cluster) Queue(to Route, messages []*mailbox.Message, done Done) {
	c.fill(to, actors.Put{Messages: messages}, false, func() {}, done)
}

// fill leaves the answer to the courier if the producer is patient.
func (c *Cluster) fill(to Route, put actors.Put, patient bool, stored func(), done Done) {
	k, o, err := c.outboxFor(to)
	if err != nil {
		if put.Submitted != nil {
			put.Submitted()
		}
		stored()
		done(nil, false, err)
		return
	}
	o.mailbox.Put(put, func(ids []mailbox.ID, err error) {
		stored()
		if !k.filled(o, patient && err == nil, waiter{ids: ids, done: done}) {
			done(ids, err == nil, err)
		}
	})
}

// outboxFor returns an outbox that will not be retired before filled is called.
func (c *Cluster) outboxFor(to Route) (*courier, *outbox, error) {
	k := c.courierFor(to.Agent)
	if k == nil {
		return nil, nil, mailbox.ErrUnavailable.With("the agent is stopping")
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	o := k.outboxes[to.Mailbox]
	if o == nil {
		m, _, err := c.Registry.Declare(outboxPrefix+to.Agent+"/"+to.Mailbox, mailbox.Settings{Transit: true}, nil)
		if err != nil {
			return nil, nil, err
		}
		o = &outbox{mailbox: m, target: to.Mailbox}
		k.outboxes[to.Mailbox] = o
	}
	o.putting++
	return k, o, nil
}

// filled ends a put, and reports whether the courier will answer the waiter.
func (k *courier) filled(o *outbox, wait bool, w waiter) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	if o.putting--; len(w.ids) > 0 {
		o.newest = w.ids[len(w.ids)-1]
	}
	if wait = wait && !k.stopped; wait {
		w.deadline = time.Now().Add(answerWithin)
		o.waiting = append(o.waiting, w)
		k.awaited[o] = true
		signal(k.wake) // also if it is in the queue already
	}
	k.enqueue(o)
	return wait
}

func (c *Cluster) resumeOutboxes() {
	for _, m := range c.Registry.All() {
		if agent, target, ok := ParseOutbox(m.Name()); ok {
			k := c.courierFor(agent)
			k.mu.Lock()
			// A courier that has begun may have rerouted to this outbox, and even retired it.
			if k.outboxes[target] == nil && !m.Gone() {
				k.outboxes[target] = &outbox{mailbox: m, target: target}
				k.enqueue(k.outboxes[target])
			}
			k.mu.Unlock()
		}
	}
}

// retireOutboxes has the courier look at the outboxes for mailboxes that have gone.
func (c *Cluster) retireOutboxes(agent string, targets []string) {
	k := c.existingCourier(agent)
	if k == nil {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, target := range targets {
		if o := k.outboxes[target]; o != nil {
			k.enqueue(o)
		}
	}
}

// retire abandons an outbox that was found empty, if its route has gone.
func (k *courier) retire(o *outbox) {
	if o.target == mailbox.Default && k.state != "" { // every agent has it, and no catalog
		return
	}
	for _, route := range k.Holders(o.target, nil) {
		if route.Agent == k.agent {
			return
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if o.putting == 0 && !o.queued && k.outboxes[o.target] == o {
		delete(k.outboxes, o.target)
		_ = k.Registry.Abandon(o.mailbox, actors.KeepReferrers, nil) // fails only when the agent stops
	}
}

// read returns the whole batches after the cursor: about limit messages, and all
// of one stream.
func (o *outbox) read(ctx context.Context, limit int) (batches []batch, err error) {
	messages, err := o.mailbox.Peek(ctx, o.cursor, limit, nil)
	for len(messages) > 0 && err == nil {
		size := batch(messages).transit().Following + 1
		if len(batches) > 0 && (size > len(messages) || streamOf(messages[0].ID) != streamOf(batches[0].last())) {
			break
		}
		if size <= len(messages) {
			batches, messages = append(batches, messages[:size]), messages[size:]
			continue
		}
		var more []mailbox.Delivery
		if more, err = o.mailbox.Peek(ctx, batch(messages).last(), size-len(messages), nil); err == nil && len(more) == 0 {
			err = mailbox.ErrInternal.With("a batch in %q lacks messages", o.mailbox.Name())
		}
		messages = append(messages, more...)
	}
	return batches, err
}
