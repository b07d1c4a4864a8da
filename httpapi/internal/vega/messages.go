package vega

import (
	"cmp"
	"math"
	"net/http"
	"time"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

func put(c *web.Call) error {
	delay, delayErr := duration(c, "delay")
	key, keyErr := c.Int("key", 0, math.MinInt64, math.MaxInt64)
	if err := cmp.Or(delayErr, keyErr); err != nil {
		return err
	}
	messages, batch, err := readMessages(c)
	if err != nil {
		return err
	}
	var notBefore time.Time
	if delay != nil {
		notBefore = time.Now().Add(*delay)
	}
	for _, m := range messages {
		m.Key, m.NotBefore = key, notBefore
	}
	stored, err := c.Session.Put(c.Context(), routing.Put{Mailbox: c.Param("name"), Messages: messages, Everywhere: true})
	if err != nil {
		return err
	}

	var reply receipt
	for _, id := range stored.IDs {
		if batch {
			reply.IDs = append(reply.IDs, id.String())
		} else {
			reply.ID = id.String()
		}
	}
	if stored.Queued {
		return reply.send(c, http.StatusAccepted)
	}
	return reply.send(c, http.StatusOK)
}

// noStore keeps a proxy from answering one take with another's message.
var noStore = []string{"no-store"}

func take(c *web.Call) error {
	wait, waitErr := duration(c, "wait")
	lease, leaseErr := duration(c, "lease")
	most, maxErr := c.Int("max", 1, 1, int64(c.Limits.BatchMessages))
	if err := cmp.Or(waitErr, leaseErr, maxErr); err != nil {
		return err
	}
	c.Writer.Header()["Cache-Control"] = noStore
	deliveries, err := c.Take(c.Request.Context(), routing.Take{Mailbox: c.Param("name"), Max: int(most), Wait: orZero(wait), Lease: lease})
	if err != nil {
		return err
	}
	if len(deliveries) == 0 {
		return c.Status(http.StatusNoContent)
	}
	contentType, body := layout{array: c.Query.Has("max")}.encode(c, deliveries)
	return c.Deliver(deliveries, contentType, body)
}

const defaultPeek = 10

func peek(c *web.Call) error {
	most, err := c.Int("max", defaultPeek, 1, int64(c.Limits.BatchMessages))
	if err != nil {
		return err
	}
	var after mailbox.ID
	if c.Query.Has("after") {
		if after, err = mailbox.ParseID(c.Query.Get("after")); err != nil {
			return mailbox.ErrInvalid.With("after must be a message ID")
		}
	}
	deliveries, err := c.Session.Peek(c.Context(), c.Param("name"), after, int(most))
	if err != nil {
		return err
	}
	contentType, body := layout{array: true, phase: true}.encode(c, deliveries)
	return c.Send(http.StatusOK, contentType, body)
}

func ack(c *web.Call) error { return settle(c, mailbox.Ack, 0) }

func nack(c *web.Call) error {
	delay, err := duration(c, "delay")
	if err != nil {
		return err
	}
	return settle(c, mailbox.Nack, orZero(delay))
}

func extend(c *web.Call) error {
	lease, err := duration(c, "lease")
	if err != nil {
		return err
	}
	if lease == nil {
		return mailbox.ErrInvalid.With("say how long the lease should last from now, as in ?lease=1m")
	}
	return settle(c, mailbox.Extend, *lease)
}

func settle(c *web.Call, verb mailbox.Verb, length time.Duration) error {
	delivery, deliveryErr := c.Int("delivery", 0, 1, math.MaxInt32)
	id, idErr := mailbox.ParseID(c.Param("id"))
	if err := cmp.Or(deliveryErr, idErr); err != nil {
		return err
	}
	return ok(c, c.Session.Settle(c.Context(), mailbox.Settlement{ID: id, Verb: verb, For: length, Delivery: int(delivery)}))
}
