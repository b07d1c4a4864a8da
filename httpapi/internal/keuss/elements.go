package keuss

import (
	"cmp"
	"errors"
	"math"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

// popMargin is how long a pop's lease outlasts the time allowed for writing its reply.
const popMargin = 10 * time.Second

func insert(c *web.Call, q routing.Queue) error {
	names, namesErr := targets(c, q)
	mature, matureErr := number(c, "mature")
	delay, delayErr := number(c, "delay")
	tries, triesErr := number(c, "tries")
	key, keyErr := c.IdempotencyKey()
	if err := cmp.Or(namesErr, matureErr, delayErr, triesErr, keyErr); err != nil {
		return err
	}
	body, err := c.Body(c.Limits.MessageBytes)
	if err != nil {
		return err
	}
	m := web.NewMessage(c.Request.Header, body)
	if err := (routing.Schedule{Mature: mature, Delay: delay, Tries: tries}).Apply(m); err != nil {
		return err
	}
	receipts, err := putCopies(c, names, m, key)
	if err != nil {
		return err
	}
	status := http.StatusOK
	if slices.ContainsFunc(receipts, func(r routing.Receipt) bool { return r.Queued }) {
		status = http.StatusAccepted
	}
	return reply(c, status, map[string]mailbox.ID{"id": receipts[0].IDs[0]})
}

// number returns a query parameter, or nil if it is absent.
func number(c *web.Call, name string) (*float64, error) {
	if !c.Query.Has(name) {
		return nil, nil
	}
	n, err := strconv.ParseFloat(c.Query.Get(name), 64)
	if err != nil {
		return nil, mailbox.ErrInvalid.With("%s must be a number, not %.64q", name, c.Query.Get(name))
	}
	return &n, nil
}

// milliseconds returns a query parameter, or fallback if it is absent.
func milliseconds(c *web.Call, name string, fallback time.Duration) (time.Duration, error) {
	if !c.Query.Has(name) {
		return fallback, nil
	}
	n, err := c.Int(name, 0, 0, math.MaxInt32*1000)
	return time.Duration(n) * time.Millisecond, err
}

func (a *api) get(c *web.Call, q routing.Queue) error {
	name, nameErr := source(c, access.Consume, q)
	wait, waitErr := milliseconds(c, "to", actors.Forever)
	if err := cmp.Or(nameErr, waitErr); err != nil {
		return err
	}
	if err := inheritPause(c, q, name); err != nil {
		return err
	}
	take := routing.Take{Mailbox: name, Wait: wait, Create: true}
	pop := !truthy(c, "reserve")
	if pop {
		take.Lease = new(c.Limits.RequestTimeout + popMargin)
	}
	k, err := newConsumer(c, take)
	if err != nil {
		return err
	}
	deliveries, err := a.consumers.take(c, q, k)
	switch {
	case errors.Is(err, errCancelled):
		return c.Send(http.StatusGone, textType, []byte("cancel"))
	case err != nil:
		return err
	case len(deliveries) == 0:
		return reply(c, http.StatusGatewayTimeout, struct {
			Timeout bool   `json:"timeout"`
			Error   string `json:"error"`
			TID     string `json:"tid"`
			Since   string `json:"since"`
		}{true, "no element came within " + wait.String(), k.tid, formatTime(k.since)})
	}

	d, h := deliveries[0], c.Writer.Header()
	h["x-ks-id"] = []string{d.ID.String()}
	h["x-ks-tries"] = []string{strconv.FormatInt(int64(d.Tries)+int64(d.Deliveries)-1, 10)}
	h["x-ks-mature"] = []string{formatTime(d.ReadyAt)}
	if !pop {
		h.Set(web.ReceiptHeader, d.Receipt())
		return c.DeliverBody(d)
	}
	if err := c.DeliverBodyChecked(d); err != nil {
		return err
	}
	return c.Session.Settle(c.Context(), mailbox.Settlement{ID: d.ID, Verb: mailbox.Ack, Token: d.Token})
}

func commit(c *web.Call, q routing.Queue) error {
	if err := settle(c, q, access.Consume, mailbox.Ack, 0); err != nil {
		return err
	}
	return reply(c, http.StatusOK, struct{}{})
}

func rollback(c *web.Call, q routing.Queue) error {
	delay, err := milliseconds(c, "delay", 0)
	if err != nil {
		return err
	}
	if err := settle(c, q, access.Consume, mailbox.Nack, delay); err != nil {
		return err
	}
	return reply(c, http.StatusOK, struct{}{})
}

func remove(c *web.Call, q routing.Queue) error {
	if err := settle(c, q, access.Take, mailbox.RemoveUnleased, 0); err != nil {
		return err
	}
	return c.Status(http.StatusNoContent)
}

func settle(c *web.Call, q routing.Queue, right access.Right, verb mailbox.Verb, delay time.Duration) error {
	name, err := source(c, right, q)
	if err != nil {
		return err
	}
	how, err := c.Settlement(name, c.Param("id"), verb)
	if err != nil {
		return err
	}
	how.For = delay
	return c.Session.Settle(c.Context(), how)
}
