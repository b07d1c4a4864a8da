package outbox

import (
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/cluster/directory"
	"github.com/lyra-mq/lyra/routing/internal/cluster/membership"
)

// Done gets the outcome of a put to another agent. If queued, that agent has not
// answered, the outbox will deliver later, and the IDs are the outbox's.
type Done func(ids []mailbox.ID, queued bool, err error)

// Put stores a batch in the outbox for a route. It calls stored once that is
// synced or refused, and then done; neither may block. copies has the identities
// of the agents that get the batch too. A move is answered as queued at once:
// its old place is gone, so it cannot be handed back.
func (s *Set) Put(to directory.Route, put actors.Put, copies string, stored func(), done Done) {
	transit := mailbox.Transit{
		Following: len(put.Messages) - 1, RefuseDuplicates: !put.SkipDuplicates, Copies: copies, IdempotencyKey: put.IdempotencyKey,
	}
	put.IdempotencyKey = "" // It is for the final mailbox to judge.
	if transit != (mailbox.Transit{}) {
		first := *put.Messages[0]
		first.Transit = &transit
		put.Messages = append([]*mailbox.Message{&first}, put.Messages[1:]...)
	}
	if err := s.check(to, put.Messages, transit.IdempotencyKey); err != nil {
		refuse(put, err, stored, done)
		return
	}
	s.fill(to, put, to.Alive && len(put.Replaces) == 0, stored, done)
}

// check refuses a put that the other agent is sure to refuse, or cannot read.
func (s *Set) check(to directory.Route, messages []*mailbox.Message, key string) error {
	if key != "" {
		if err := mailbox.CheckIdempotencyKey(key); err != nil {
			return err
		}
	}
	peer := s.Node.Peer(to.Agent)
	for _, m := range messages {
		if why := checkReadable(peer, m); why != nil {
			return why
		}
	}
	return nil
}

// refuse makes all the calls that the caller of Put waits for.
func refuse(put actors.Put, why error, stored func(), done Done) {
	if put.Submitted != nil {
		put.Submitted()
	}
	stored()
	done(nil, false, why)
}

// Queue stores messages in the outbox for a route, each as a batch of its own,
// so that one which is refused takes no other with it. It answers them as queued.
// One that the other agent cannot read ends in the undeliverable mailbox.
func (s *Set) Queue(to directory.Route, messages []*mailbox.Message, done Done) {
	s.fill(to, actors.Put{Messages: messages}, false, func() {}, done)
}

// fill stores a put in an outbox. With wait, the courier gives the answer.
func (s *Set) fill(to directory.Route, put actors.Put, wait bool, stored func(), done Done) {
	k, o, err := s.outboxFor(to)
	if err != nil {
		refuse(put, err, stored, done)
		return
	}
	o.mailbox.Put(put, func(ids []mailbox.ID, err error) {
		stored()
		if !k.filled(o, wait && err == nil, waiter{ids: ids, done: done}) {
			done(ids, err == nil, err)
		}
	})
}

// outboxFor returns an outbox that will not be retired before filled is called.
func (s *Set) outboxFor(to directory.Route) (*courier, *outbox, error) {
	k := s.courierFor(to.Agent)
	if k == nil {
		return nil, nil, mailbox.ErrUnavailable.With("the agent is stopping")
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	o := k.outboxes[to.Mailbox]
	if o == nil {
		m, _, err := s.Registry.Declare(namePrefix+to.Agent+"/"+to.Mailbox, mailbox.Settings{Transit: true}, nil)
		if err != nil {
			return nil, nil, err
		}
		o = newOutbox(m, to.Mailbox)
		if k.outboxes[to.Mailbox] = o; s.Node.Peer(to.Agent).State != membership.Alive {
			k.handOverIfReplicated(o) // The name may have become replicated since the put chose this route.
		}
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
		k.wakeUp() // also if it is in the queue already
	}
	k.enqueue(o)
	return wait
}
