package sqs

import (
	"cmp"
	"encoding/base64"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

func receiveMessage(c *call) error {
	q, err := c.queue()
	if err != nil {
		return err
	}
	take, err := c.readTake(&q)
	if err != nil {
		return err
	}
	var handles []handle
	if id := c.in.ReceiveRequestAttemptID; id != nil && q.fifo() {
		handles, err = c.takeOnce(&q, take, id)
	} else {
		handles, err = c.take(take)
	}
	if err != nil {
		return err
	}
	size := 0
	for i := range c.taken {
		size += len(c.taken[i].Body) + 256
	}
	c.out.body = slices.Grow(c.out.body, size)
	c.out.objects("Messages", "Message", len(handles), func(i int) { c.writeMessage(&q, &c.taken[i], handles[i]) })
	return nil
}

func (c *call) readTake(q *queue) (routing.Take, error) {
	count, countErr := bounds{1, maxBatchEntries}.read("MaxNumberOfMessages", c.in.MaxNumberOfMessages, 1)
	wait, waitErr := waitBounds.read("WaitTimeSeconds", c.in.WaitTimeSeconds, q.waitSeconds())
	lease, leaseErr := visibilityBounds.read("VisibilityTimeout", c.in.VisibilityTimeout, 0)
	take := routing.Take{Mailbox: q.name, Max: min(int(count), c.Limits.BatchMessages), Wait: seconds(wait), WholeGroups: q.fifo()}
	if c.in.VisibilityTimeout != nil {
		take.Lease = new(seconds(lease))
	}
	return take, cmp.Or(countErr, waitErr, leaseErr)
}

// take leases messages into c.taken, and returns their handles.
func (c *call) take(take routing.Take) (handles []handle, err error) {
	ctx := c.Request.Context()
	if c.taken, err = c.Take(ctx, take); err != nil {
		if ctx.Err() != nil && mailbox.CodeOf(err) == mailbox.ErrUnavailable {
			return nil, nil // A poll may end early and empty, which upsets no client. A stop does that.
		}
		return nil, err
	}
	now := time.Now()
	handles = make([]handle, len(c.taken))
	for i := range c.taken {
		handles[i] = newHandle(&c.taken[i], now)
	}
	return handles, nil
}

// messageID is the ID that a message had when it was sent, which a dead letter keeps.
func messageID(d *mailbox.Delivery) mailbox.ID {
	if text := d.Headers.Get(mailbox.OriginIDHeader); text != "" {
		if id, err := mailbox.ParseID(text); err == nil {
			return id
		}
	}
	return d.ID
}

func (c *call) writeMessage(q *queue, d *mailbox.Delivery, h handle) {
	body, encoded := d.Body, len(d.Body) == 0 || !isTextBody(d.Body)
	if encoded {
		body = base64.StdEncoding.AppendEncode(nil, body)
	}
	c.out.text("MessageId", messageID(d).String())
	c.out.hex("ReceiptHandle", h.encode(q.name))
	c.out.md5("MD5OfBody", body)
	c.out.text("Body", string(body))
	if len(c.in.AttributeNames)+len(c.in.MessageSystemAttributeNames) > 0 {
		c.out.pairs("Attributes", "Attribute", "Name", c.systemAttributes(q, d))
	}
	attributes := c.askedAttributes(d, encoded)
	c.out.md5OfAttributes("MD5OfMessageAttributes", attributes)
	c.out.repeat("MessageAttributes", "{}", "MessageAttribute", len(attributes), func(i int) {
		c.out.keyed("Name", attributes[i].name, func() { c.out.object(func() { c.writeAttribute(attributes[i]) }) })
	})
}

// askedAttributes returns the attributes that the receive names, sorted. The one that
// marks an encoded body comes unasked, since the body would otherwise be misread.
func (c *call) askedAttributes(d *mailbox.Delivery, encoded bool) (asked []attribute) {
	headers, limit := d.Headers, maxAttributes
	if encoded {
		asked, headers, limit = []attribute{base64Body}, headers.Without(base64Body.name), limit-1
	}
	if len(c.in.MessageAttributeNames) == 0 {
		return asked
	}
	for _, a := range attributesOf(headers, limit) {
		if isAskedFor(a.name, c.in.MessageAttributeNames) {
			asked = append(asked, a)
		}
	}
	sortAttributes(asked)
	return asked
}

func (c *call) writeAttribute(a attribute) {
	if a.baseType() == binaryType {
		c.out.text("BinaryValue", base64.StdEncoding.EncodeToString([]byte(a.value)))
	} else {
		c.out.text("StringValue", a.value)
	}
	c.out.text("DataType", a.dataType)
}

// systemAttributes returns those that the receive names, and that apply to the message.
func (c *call) systemAttributes(q *queue, d *mailbox.Delivery) map[string]string {
	number := func(header string, fallback int64) int64 {
		if n, err := strconv.ParseUint(d.Headers.Get(header), 10, 62); err == nil {
			return int64(n)
		}
		return fallback
	}
	all := map[string]string{
		"SenderId":                         cmp.Or(d.Headers.Get(senderHeader), account),
		"SentTimestamp":                    decimal(cmp.Or(d.Timestamp, d.PutAt).UnixMilli()),
		"ApproximateReceiveCount":          decimal(number(mailbox.DeliveriesHeader, 0) + int64(d.Deliveries)),
		"ApproximateFirstReceiveTimestamp": decimal(number(mailbox.FirstDeliveredHeader, d.FirstDeliveredAt.UnixMilli())),
		"MessageGroupId":                   cmp.Or(d.Group, d.Headers.Get(groupHeader)),
		traceAttribute:                     d.Headers.Get(traceHeader),
	}
	deduplicationID := cmp.Or(d.Headers.Get(deduplicationHeader), d.ID.String())
	if origin := d.Headers.Get(mailbox.OriginHeader); origin != "" {
		all["DeadLetterQueueSourceArn"], deduplicationID = c.arn(origin), messageID(d).String()
	}
	if q.fifo() {
		all["SequenceNumber"], all["MessageDeduplicationId"] = sequenceNumber(d.ID), deduplicationID
	}
	asked := func(name string) bool {
		return slices.Contains(c.in.AttributeNames, name) || slices.Contains(c.in.MessageSystemAttributeNames, name)
	}
	everything := asked("All")
	maps.DeleteFunc(all, func(name, value string) bool { return value == "" || !everything && !asked(name) })
	return all
}
