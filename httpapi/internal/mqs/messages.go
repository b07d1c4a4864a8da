package mqs

import (
	"cmp"
	"net/http"
	"strconv"
	"time"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

const (
	maxMessages    = 1000
	maxWaitSeconds = 60

	idHeader    = "X-Mqs-Message-Id"
	traceHeader = "X-Trace-Id"
	// storedTrace is the trace ID's name among a message's headers.
	storedTrace = "x-trace-id"
)

func send(c *web.Call) error {
	if name := c.Param("name"); mailbox.IsSystem(name) && name != mailbox.Default {
		return mailbox.CheckName(name) // or it would be one of Vega's commands
	}
	batch := web.MediaType(web.ContentType(c.Request.Header)) == batchType
	read := readSingle
	if batch {
		read = readBatch
	}
	messages, err := read(c)
	if err != nil {
		return err
	}
	receipt, err := c.Session.Put(c.Durably(), routing.Put{Mailbox: c.Param("name"), Messages: messages, SkipDuplicates: true})
	if err != nil && batch {
		return blamePart(err, messages)
	} else if err != nil {
		return err
	}
	status := http.StatusOK
	for _, id := range receipt.IDs {
		if !id.IsZero() {
			c.Writer.Header().Add(idHeader, id.String())
			status = http.StatusCreated
		}
	}
	if receipt.Queued {
		status = http.StatusAccepted
	}
	return c.Status(status)
}

func readSingle(c *web.Call) ([]*mailbox.Message, error) {
	body, err := c.Body(c.Limits.MessageBytes)
	return []*mailbox.Message{newMessage(c.Request.Header, body)}, err
}

func newMessage(h http.Header, body []byte) *mailbox.Message {
	m := web.NewMessage(h, body)
	m.ContentType = cmp.Or(m.ContentType, web.BytesType)
	if trace := h.Get(traceHeader); trace != "" {
		m.Headers = m.Headers.With(storedTrace, trace)
	}
	return m
}

func (d dialect) receive(c *web.Call) error {
	stats, err := find(c)
	if err != nil {
		return err
	}
	count := header(c, "X-MQS-MAX-MESSAGES")
	count.text = cmp.Or(count.text, d.maxMessages)
	most, countErr := count.required(1, maxMessages)
	patience := header(c, "X-MQS-WAIT-TIME")
	if !patience.isSet() {
		patience = header(c, "X-MQS-MAX-WAIT-TIME")
	}
	wait, waitErr := patience.optional(0, maxWaitSeconds)
	if err := cmp.Or(countErr, waitErr); err != nil {
		return err
	}

	deliveries, err := c.Session.Take(c.Context(), routing.Take{
		Mailbox: stats.Name, Max: min(int(most), c.Limits.BatchMessages), Wait: time.Duration(wait) * time.Second,
	})
	if err != nil {
		return err
	}
	h := c.Writer.Header()
	h.Set("X-Mqs-Message-Count", strconv.Itoa(len(deliveries)))
	h.Set("Cache-Control", "no-store")
	switch {
	case len(deliveries) == 0:
		return c.Status(d.emptyStatus)
	case most == 1:
		describeDelivery(h, deliveries[0])
		return c.DeliverBody(deliveries[0])
	}
	contentType, body := writeBatch(deliveries)
	return c.Deliver(deliveries, contentType, body)
}

func describeDelivery(h http.Header, d mailbox.Delivery) {
	h.Set(idHeader, d.ID.String())
	h.Set("X-Mqs-Message-Receives", strconv.Itoa(d.Deliveries))
	h.Set("X-Mqs-Message-Published-At", d.PutAt.UTC().Format(time.RFC3339))
	h.Set("X-Mqs-Message-Visible-At", d.Deadline.UTC().Format(time.RFC3339))
	if trace := d.Headers.Get(storedTrace); trace != "" {
		h.Set(traceHeader, web.HeaderValue(trace))
	}
}

func (d dialect) deleteMessage(c *web.Call) error {
	id, err := mailbox.ParseID(c.Param("id"))
	if err != nil {
		return err
	}
	if err := c.Session.Settle(c.Durably(), mailbox.Settlement{ID: id, Verb: mailbox.Remove}); err != nil {
		return err
	}
	return c.Status(d.deletedStatus)
}
