package lineproto

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
)

type consumer struct {
	connection *connection
	id, queue  string
	manualAck  bool
	actual     *actors.Consumer
	held       held

	// The rest is guarded by the connection's output.
	waiting   bool            // for its confirmation to be written
	unsent    []actors.Parcel // what came meanwhile, or too late to be written
	writing   bool            // the writer is writing some of its messages
	afterward []func()        // what the writer does when it is done with them
	closed    bool
	running   bool  // the mailbox has accepted it
	refusal   error // or else why not
}

func newConsumer(c *connection, id string, a consumeArguments) *consumer {
	return &consumer{connection: c, id: id, queue: a.queue, manualAck: a.manualAck}
}

// start registers the consumer with its mailbox. The queue must be locked.
func (k *consumer) start(prefetch int) error {
	c, s := k.connection, k.connection.server
	k.held.mu.Lock() // the writer takes it before it looks at k.actual
	actual, err := c.session.Consume(k.queue, actors.Consume{
		Prefetch: prefetch,
		Deliver:  func(p actors.Parcel) { c.out.deliver(k, p) },
		Ended:    k.ended,
		Unsent:   func() []actors.Parcel { return c.out.takeUnsent(k) },
	})
	k.actual = actual
	k.held.mu.Unlock()
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.consumers[k.queue] == nil {
		s.consumers[k.queue] = map[*consumer]bool{}
	}
	s.consumers[k.queue][k] = true
	c.mu.Lock()
	defer c.mu.Unlock()
	c.consumers[k.id] = k
	return nil
}

// started is called once the mailbox has seen the consumer, and returns its refusal.
func (k *consumer) started() error {
	out := k.connection.out
	out.mu.Lock()
	defer out.mu.Unlock()
	k.running = k.refusal == nil
	return k.refusal
}

// ended is called when the mailbox ends the consumer. It runs on the mailbox's actor.
func (k *consumer) ended(err error) {
	if err == nil {
		return
	}
	// A deletion is no refusal: it may be the next request of a client that sends ahead.
	c, deleted := k.connection, errors.Is(err, mailbox.ErrNoMailbox)
	c.out.mu.Lock()
	k.refusal = unlessGone(err)
	running := k.running || deleted
	c.out.mu.Unlock()
	go func() {
		defer c.server.queues.lock(k.queue)()
		// After delete_queue it is unregistered already, and ends without a word.
		if !k.drop() || !running {
			return
		}
		c.out.expect(k.id, false).finish(err)
		if !deleted {
			c.cancel() // a client restarts its consumers when it reconnects
		}
	}()
}

// drop is unregister for a consumer that its mailbox has ended. Its unwritten
// messages go too, or they would pile up outside the bound on consumers.
func (k *consumer) drop() bool {
	for _, p := range k.connection.out.takeUnsent(k) {
		p.Done()
	}
	return k.unregister()
}

// unregister removes the consumer from the server's tables, and reports whether it
// was there.
func (k *consumer) unregister() bool {
	c, s := k.connection, k.connection.server
	s.mu.Lock()
	defer s.mu.Unlock()
	registered := s.consumers[k.queue][k]
	if delete(s.consumers[k.queue], k); len(s.consumers[k.queue]) == 0 {
		delete(s.consumers, k.queue)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.consumers[k.id] == k {
		delete(c.consumers, k.id)
	}
	return registered
}

// close ends the consumer, and rejects what it has not acked. done may be nil.
func (k *consumer) close(done func(error)) {
	k.unregister()
	k.connection.out.withdraw(k, func() { k.actual.Close(done) })
}

func (k *consumer) notify(notice string) {
	if k.manualAck {
		notice += " --manual-ack"
	}
	k.connection.out.expect(k.id, true).say(notice)
}

// lease is what is needed to settle a delivery.
type lease struct {
	id    mailbox.ID
	token uint64
}

func (l lease) settlement(verb mailbox.Verb) mailbox.Settlement {
	return mailbox.Settlement{ID: l.id, Verb: verb, Token: l.token}
}

// held is the messages that a consumer with --manual-ack has been sent, by the
// ID that it saw. Those IDs are producers' own, so several may be the same.
type held struct {
	mu     sync.Mutex
	oldest map[string]lease
	others map[string][]lease
}

func (h *held) add(deliveries []mailbox.Delivery) {
	if h.oldest == nil {
		h.oldest, h.others = map[string]lease{}, map[string][]lease{}
	}
	for _, d := range deliveries {
		if d.Message == nil {
			continue // it comes again once it is fetched
		}
		// The clone lets go of the line that the label was read in.
		label, l := strings.Clone(labelOf(d)), lease{d.ID, d.Token}
		first, taken := h.oldest[label]
		switch {
		case !taken:
			h.oldest[label] = l
		case byAge(l, first) < 0:
			h.oldest[label], h.others[label] = l, slices.Insert(h.others[label], 0, first)
		default:
			at, _ := slices.BinarySearchFunc(h.others[label], l, byAge)
			h.others[label] = slices.Insert(h.others[label], at, l)
		}
	}
}

// byAge puts the older message first. After a conversion a consumer can hold
// messages of two mailboxes, and the local one has the lower number.
func byAge(a, b lease) int {
	return cmp.Or(cmp.Compare(a.id.Number(), b.id.Number()), cmp.Compare(a.id.Seq(), b.id.Seq()))
}

// remove appends to found the oldest lease with this label, or all for "--all".
func (h *held) remove(label string, found []lease) []lease {
	h.mu.Lock()
	defer h.mu.Unlock()
	if label == allFlag {
		for label, l := range h.oldest {
			found = append(append(found, l), h.others[label]...)
		}
		h.oldest, h.others = nil, nil
		slices.SortFunc(found, byAge)
		return found
	}
	l, ok := h.oldest[label]
	if !ok {
		return found
	}
	if others := h.others[label]; len(others) == 0 {
		delete(h.oldest, label)
	} else if h.oldest[label], h.others[label] = others[0], others[1:]; len(others) == 1 {
		delete(h.others, label)
	}
	return append(found, l)
}
