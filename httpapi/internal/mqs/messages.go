package mqs

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

const (
	maxMessages    = 1000
	maxWaitSeconds = 60

	idHeader    = "X-Mqs-Message-Id"
	countHeader = "X-Mqs-Message-Count"
	traceHeader = "X-Trace-Id"
	// storedTrace is the trace ID's name among a message's headers.
	storedTrace = "x-trace-id"
)

func (d dialect) send(c *web.Call) error {
	if name := c.Param("name"); mailbox.IsSystem(name) && name != mailbox.Default {
		return mailbox.CheckName(name) // or it would be one of Vega's commands
	}
	key, err := c.IdempotencyKey()
	if err != nil {
		return err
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
	if len(messages) == 0 && d.emptyBatch {
		return sendNothing(c)
	}
	receipt, err := c.Session.Put(c.Context(), routing.Put{Mailbox: c.Param("name"), Messages: messages, SkipDuplicates: true, IdempotencyKey: key})
	if err != nil && batch {
		return nameOversizedPart(err, messages)
	} else if err != nil {
		return err
	}
	var ids []string
	for _, id := range receipt.IDs {
		if !id.IsZero() {
			ids = append(ids, id.String())
		}
	}
	status := http.StatusOK
	if len(ids) > 0 {
		status = http.StatusCreated
		perHeader := 1 + (len(ids)-1)/d.maxHeaders
		for some := range slices.Chunk(ids, perHeader) {
			c.Writer.Header().Add(idHeader, strings.Join(some, ", "))
		}
	}
	if receipt.Queued {
		status = http.StatusAccepted
	}
	return c.Status(status)
}

// sendNothing answers an empty batch, if a message could have been sent to the queue.
func sendNothing(c *web.Call) error {
	name := c.Param("name")
	if err := c.Session.Check(access.Put, name); err != nil {
		return err
	}
	if _, err := find(c); err != nil && !c.Session.Elsewhere(name) {
		return err
	}
	return c.Status(http.StatusOK)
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
	waitHeader := header(c, "X-MQS-WAIT-TIME")
	if !waitHeader.isSet() {
		waitHeader = header(c, "X-MQS-MAX-WAIT-TIME")
	}
	wait, waitErr := waitHeader.optional(0, maxWaitSeconds)
	if err := cmp.Or(countErr, waitErr); err != nil {
		return err
	}

	deliveries, err := c.Take(c.Request.Context(), routing.Take{
		Mailbox: stats.Name, Max: min(int(most), c.Limits.BatchMessages), Wait: time.Duration(wait) * time.Second,
	})
	if err != nil {
		return err
	}
	h := c.Writer.Header()
	h.Set("Cache-Control", "no-store")
	switch {
	case len(deliveries) == 0:
		h.Set(countHeader, "0")
		return c.Status(d.emptyStatus)
	case most == 1:
		h.Set(countHeader, "1")
		describeDelivery(h, deliveries[0])
		return c.DeliverBody(d.limitHeaders(h, deliveries[0]))
	}
	contentType, body, n := d.writeBatch(deliveries)
	c.Session.Return(deliveries[n:])
	h.Set(countHeader, strconv.Itoa(n))
	return c.Deliver(deliveries[:n], contentType, body)
}

// limitHeaders returns the delivery without those of its message's headers that are
// too many for the client, and says in h how many those are. The stored message keeps them.
func (d dialect) limitHeaders(h http.Header, delivery mailbox.Delivery) mailbox.Delivery {
	if surplus := len(delivery.Headers) - d.maxHeaders; surplus > 0 {
		h.Set("Lyra-Headers-Omitted", strconv.Itoa(surplus))
		shown := *delivery.Message
		shown.Headers = shown.Headers[:d.maxHeaders]
		delivery.Message = &shown
	}
	return delivery
}

func describeDelivery(h http.Header, d mailbox.Delivery) {
	h.Set(idHeader, d.ID.String())
	h.Set(web.ReceiptHeader, d.Receipt())
	h.Set("X-Mqs-Message-Receives", strconv.Itoa(d.Deliveries))
	h.Set("X-Mqs-Message-Published-At", d.PutAt.UTC().Format(time.RFC3339))
	h.Set("X-Mqs-Message-Visible-At", d.Deadline.UTC().Format(time.RFC3339))
	if trace := d.Headers.Get(storedTrace); trace != "" {
		h.Set(traceHeader, web.HeaderValue(trace))
	}
}

func (d dialect) deleteMessage(c *web.Call) error {
	id, token, err := mailbox.ParseReceipt(c.Param("id"))
	if err != nil {
		return err
	}
	if err := c.Session.Settle(c.Context(), mailbox.Settlement{ID: id, Verb: mailbox.Remove, Token: token}); err != nil {
		return err
	}
	return c.Status(d.deletedStatus)
}
