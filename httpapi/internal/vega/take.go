package vega

import (
	"cmp"
	"net/http"
	"strconv"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
	"github.com/lyra-mq/lyra/routing"
)

// noStore keeps a proxy from answering one take with another's message.
var noStore = []string{"no-store"}

func (d dialect) take(c *web.Call) error {
	wait, waitErr := duration(c, "wait")
	lease, leaseErr := duration(c, "lease")
	most, maxErr := c.Int("max", 1, 1, int64(c.Limits.BatchMessages))
	encoding, encodingErr := readEncoding(c)
	if err := cmp.Or(waitErr, leaseErr, maxErr, encodingErr); err != nil {
		return err
	}
	array := c.Query.Has("max")
	if array && encoding == rawEncoding {
		return mailbox.ErrInvalid.With("encoding=raw answers with one message, so it takes no max; use encoding=text")
	}
	c.Writer.Header()["Cache-Control"] = noStore
	deliveries, err := c.Take(c.Request.Context(), routing.Take{Mailbox: c.Param("name"), Max: int(most), Wait: orZero(wait), Lease: lease})
	switch {
	case err != nil:
		return err
	case len(deliveries) == 0:
		return c.Status(http.StatusNoContent)
	case encoding == rawEncoding:
		return deliverRaw(c, deliveries[0])
	}
	format := codec.Format{LegacyTime: d.legacyTime, TextBody: encoding == textEncoding}
	contentType, body := encodeDeliveries(c, format, deliveries, array)
	return c.Deliver(deliveries, contentType, body)
}

func deliverRaw(c *web.Call, d mailbox.Delivery) error {
	h := c.Writer.Header()
	h.Set("Lyra-Message-Id", d.ID.String())
	h.Set(web.ReceiptHeader, d.Receipt())
	h.Set("Lyra-Deliveries", strconv.Itoa(d.Deliveries))
	if d.Group != "" {
		h.Set("Lyra-Group", web.HeaderValue(d.Group))
	}
	return c.DeliverBody(d)
}

const defaultPeek = 10

func (d dialect) peek(c *web.Call) error {
	most, maxErr := c.Int("max", defaultPeek, 1, int64(c.Limits.BatchMessages))
	encoding, err := readEncoding(c)
	if err := cmp.Or(maxErr, err); err != nil {
		return err
	}
	if encoding == rawEncoding {
		return mailbox.ErrInvalid.With("a peek answers with an array, so it cannot be raw; use encoding=text")
	}
	var after mailbox.ID
	if c.Query.Has("after") {
		if after, _, err = mailbox.ParseReceipt(c.Query.Get("after")); err != nil {
			return mailbox.ErrInvalid.With("after must be a message ID")
		}
	}
	deliveries, err := c.Session.Peek(c.Context(), c.Param("name"), after, int(most))
	if err != nil {
		return err
	}
	format := codec.Format{Phase: true, LegacyTime: d.legacyTime, TextBody: encoding == textEncoding}
	contentType, body := encodeDeliveries(c, format, deliveries, true)
	return c.Send(http.StatusOK, contentType, body)
}
