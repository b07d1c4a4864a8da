package lineproto

import (
	"errors"
	"strings"
	"sync"
	"time"
	"unsafe"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// An action either returns an error, or sees to it that its reply is finished.
type action func(c *connection, r request, answer *reply) error

var actions = map[string]action{
	"auth":            (*connection).auth,
	"publish":         (*connection).publish,
	"consume":         (*connection).consume,
	"rebind":          (*connection).rebind,
	"ack":             (*connection).ack,
	"reject":          (*connection).reject,
	"delete_consumer": (*connection).deleteConsumer,
	"delete_queue":    (*connection).deleteQueue,
	"ping":            (*connection).ping,
	"_eval":           (*connection).eval,
}

func (c *connection) handle(line string) {
	if line == "" {
		return
	}
	r, err := parseRequest(line)
	c.in.unanswered = !r.confirm
	answer := c.out.newReply(r.id, r.confirm)
	answer.pins = uint32(len(line))
	switch act := actions[r.action]; {
	case err != nil:
	case act == nil:
		err = malformed("unknown-action", "unknown action %.64q", r.action)
	case c.session == nil && r.action != "auth":
		err = slug(mailbox.ErrUnauthenticated.With("send auth first"), "login-required")
	default:
		err = act(c, r, answer)
	}
	if err != nil {
		answer.finish(err)
	}
	c.out.enqueue(answer)
}

func (c *connection) auth(r request, answer *reply) error {
	if c.session == nil {
		user, password, _ := strings.Cut(r.data, " ")
		if err := c.login(user, password); err != nil {
			return err
		}
		c.writeBy(time.Time{})
	} else if c.server.router.NeedsLogin() {
		return malformed("already-logged-in", "a connection logs in once")
	}
	answer.finish(nil)
	return nil
}

func (c *connection) ping(r request, answer *reply) error {
	answer.say(r.data)
	return nil
}

func (c *connection) publish(r request, answer *reply) error {
	event, body, _ := strings.Cut(r.data, " ")
	if event == "" {
		return malformed("missing-event", "publish needs an event")
	}
	c.server.published.Add(1)
	c.pipeline.Publish(&mailbox.Message{Label: r.id, Topic: event, Body: readOnlyBytes(body)},
		func(_ routing.Receipt, err error) { answer.finish(err) })
	return nil
}

// readOnlyBytes saves a second copy of each body. Nobody changes a message once it is put.
func readOnlyBytes(s string) []byte { return unsafe.Slice(unsafe.StringData(s), len(s)) }

func (c *connection) ack(r request, answer *reply) error { return c.settle(r, mailbox.Ack, answer) }

func (c *connection) reject(r request, answer *reply) error { return c.settle(r, mailbox.Nack, answer) }

func (c *connection) settle(r request, verb mailbox.Verb, answer *reply) error {
	consumerID, label, _ := strings.Cut(r.data, " ")
	if label = strings.TrimRight(label, " "); consumerID == "" || label == "" || strings.Contains(label, " ") {
		return malformed("bad-arguments", "%s needs a consumer ID, and a message ID or --all", r.action)
	}
	var scratch [1]lease
	leases := scratch[:0]
	k := c.consumer(consumerID)
	if k != nil {
		leases = k.held.remove(label, leases)
	}
	done := answer.settled
	if len(leases) == 0 {
		done(nil)
		return nil
	}
	if len(leases) > 1 {
		done = afterAll(len(leases), done)
	}
	for _, l := range leases {
		settled := done
		if verb == mailbox.Ack && r.confirm {
			settled = c.refusingStale(k.queue, routing.IsLocalID(l.id), done)
		}
		c.pipeline.Settle(l.settlement(verb), settled)
	}
	return nil
}

func (c *connection) isReplicated(queue string) bool {
	settings, err := c.session.Settings(queue)
	return err == nil && settings.Replicated
}

var errLeaseEnded = slug(errors.New("the consumer no longer holds the message, which may be delivered again"), "lease-ended")

// refusingStale keeps an ack from being confirmed while its message is still in a replicated queue.
// A change of leader can give the message to another worker without the consumer's knowing.
// And a message that was local, and is now missing, may have been handed over by a conversion.
func (c *connection) refusingStale(queue string, wasLocal bool, done func(error)) func(error) {
	return func(err error) {
		if (errors.Is(err, mailbox.ErrStale) || wasLocal && isGone(err)) && c.isReplicated(queue) {
			err = errLeaseEnded
		}
		done(err)
	}
}

// isGone reports whether an error says that the message or the queue is no longer the consumer's.
func isGone(err error) bool {
	return errors.Is(err, mailbox.ErrNoMessage) || errors.Is(err, mailbox.ErrStale) || errors.Is(err, mailbox.ErrNoMailbox)
}

// unlessGone drops such an error, since the protocol ignores the request.
func unlessGone(err error) error {
	if isGone(err) {
		return nil
	}
	return err
}

// afterAll returns a function whose nth call passes on the first error that counts.
func afterAll(n int, done func(error)) func(error) {
	var mu sync.Mutex
	var first error
	return func(err error) {
		mu.Lock()
		defer mu.Unlock()
		if first == nil {
			first = unlessGone(err)
		}
		if n--; n == 0 {
			done(first)
		}
	}
}

func (c *connection) deleteConsumer(r request, answer *reply) error {
	if k := c.consumer(strings.TrimRight(r.data, " ")); k != nil {
		k.close(answer.settled)
	} else {
		answer.finish(nil)
	}
	return nil
}
