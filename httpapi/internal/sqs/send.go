package sqs

import (
	"cmp"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

// outgoing is a message that has passed SQS's checks.
type outgoing struct {
	put                routing.Put
	attributes, system []attribute
	// receipt is set once the message is stored.
	receipt routing.Receipt
}

// destination returns the queue of a send.
func (c *call) destination() (queue, error) {
	name, err := c.queueName()
	if err != nil {
		return queue{}, err
	}
	q, err := c.findAnywhere(name)
	if err != nil {
		return queue{}, err
	}
	return q, c.Session.Check(access.Put, name) // here, so that a batch is refused whole
}

func sendMessage(c *call) error {
	q, err := c.destination()
	if err != nil {
		return err
	}
	m, err := c.prepare(&q, &c.in.entry)
	if err != nil {
		return err
	}
	if m.receipt, err = c.Session.Put(c.Context(), m.put); err == nil {
		c.writeSent(&m)
	}
	return err
}

func sendMessageBatch(c *call) error {
	q, err := c.destination()
	if err != nil {
		return err
	}
	if err := checkSendBatch(&q, c.in.Entries); err != nil {
		return err
	}
	runBatch(c, func(e *entry) (outgoing, error) { return c.prepare(&q, e) }, c.putEach, c.writeSent)
	return nil
}

// putEach stores messages in their order, and returns the outcome of each.
func (c *call) putEach(messages []outgoing) []error {
	puts := make([]routing.Put, len(messages))
	for i := range messages {
		puts[i] = messages[i].put
	}
	receipts, outcomes := c.Session.PutEach(puts)
	for i := range messages {
		messages[i].receipt = receipts[i]
	}
	return outcomes
}

// checkSendBatch reports the faults that fail a batch whole.
func checkSendBatch(q *queue, entries []entry) error {
	if err := checkEntries(entries); err != nil {
		return err
	}
	size := 0
	for i := range entries {
		if err := q.checkRequiredIDs(&entries[i]); err != nil {
			return err
		}
		size += entries[i].size()
	}
	if size > maxMessageBytes {
		return batchTooLong.with("the batch's messages take %d bytes; the limit is %d", size, maxMessageBytes)
	}
	return nil
}

// size is what counts against MaximumMessageSize.
func (e *entry) size() int {
	n := len(e.MessageBody)
	for name, a := range e.MessageAttributes {
		n += len(name) + len(a.DataType) + len(a.StringValue) + len(a.BinaryValue)
	}
	return n
}

// checkRequiredIDs reports whether a message lacks what a FIFO queue needs.
func (q *queue) checkRequiredIDs(e *entry) error {
	switch {
	case !q.fifo():
		return nil
	case e.GroupID == nil:
		return errMissing("MessageGroupId")
	case e.DeduplicationID == nil && q.meta.Attributes[contentBased] != "true":
		return invalidParameter.with("a message needs a MessageDeduplicationId, unless the queue has %s", contentBased)
	}
	return nil
}

// checkMessage checks all of a message but its attributes.
func (q *queue) checkMessage(e *entry) error {
	delay, err := delayBounds.read("DelaySeconds", e.DelaySeconds, 0)
	switch size := int64(e.size()); {
	case len(e.MessageBody) == 0:
		return missingParameter.with("the request must have a MessageBody that is not empty")
	case size > q.maxMessageBytes():
		return invalidParameter.with("the message takes %d bytes with its attributes; the queue's MaximumMessageSize is %d", size, q.maxMessageBytes())
	case !isTextBody(e.MessageBody):
		return invalidContents.with("a body is UTF-8, and holds only tab, LF, CR, U+0020 to U+D7FF, U+E000 to U+FFFD and U+10000 to U+10FFFF")
	case delay != 0 && q.fifo():
		return invalidParameter.with("a message for a FIFO queue cannot have DelaySeconds of its own; set the queue's")
	case e.DeduplicationID != nil && !q.fifo():
		return invalidParameter.with("only a FIFO queue takes a MessageDeduplicationId")
	}
	return cmp.Or(err, q.checkRequiredIDs(e), checkPrintableID("MessageGroupId", e.GroupID), checkPrintableID("MessageDeduplicationId", e.DeduplicationID))
}

// prepare checks a message, and makes its put.
func (c *call) prepare(q *queue, e *entry) (out outgoing, err error) {
	if err = q.checkMessage(e); err != nil {
		return out, err
	}
	if out.attributes, err = readAttributes(e.MessageAttributes); err != nil {
		return out, err
	}
	if out.system, err = readSystemAttributes(e.MessageSystemAttributes); err != nil {
		return out, err
	}
	m := &mailbox.Message{Body: e.MessageBody}
	out.put = routing.Put{Mailbox: q.name, Messages: []*mailbox.Message{m}}
	for _, a := range out.attributes {
		m.Headers = a.appendHeaders(m.Headers)
	}
	for _, trace := range out.system {
		m.Headers = appendText(m.Headers, traceHeader, trace.value, "")
	}
	m.Headers = appendText(m.Headers, senderHeader, c.Session.User(), "")
	if q.fifo() {
		id := deduplicationID(e)
		m.Group, m.Headers = *e.GroupID, appendText(m.Headers, deduplicationHeader, id, "")
		out.put.IdempotencyKey = id
		return out, nil
	}
	if e.GroupID != nil {
		m.Headers = appendText(m.Headers, groupHeader, *e.GroupID, "")
	}
	// A delay of 0 needs a time only to override the queue's, which may be unknown here.
	if delay := e.DelaySeconds; delay != nil && (*delay > 0 || q.settings.Delay > 0 || q.meta == noMetadata) {
		m.NotBefore = time.Now().Add(seconds(*delay)).UTC()
	}
	return out, nil
}

func deduplicationID(e *entry) string {
	if e.DeduplicationID != nil {
		return *e.DeduplicationID
	}
	return sha256Hex(e.MessageBody)
}

// sequenceNumber has a fixed width, so that it rises as text too.
func sequenceNumber(id mailbox.ID) string { return decimal(1e18 + int64(id.Seq())) }

// writeSent writes the result of one send. After a repeat, the digests are still those of this request.
func (c *call) writeSent(m *outgoing) {
	var id mailbox.ID
	if len(m.receipt.IDs) > 0 {
		id = m.receipt.IDs[0]
	}
	c.out.text("MessageId", id.String())
	c.out.md5("MD5OfMessageBody", m.put.Messages[0].Body)
	c.out.md5OfAttributes("MD5OfMessageAttributes", m.attributes)
	c.out.md5OfAttributes("MD5OfMessageSystemAttributes", m.system)
	if isFIFO(m.put.Mailbox) {
		c.out.text("SequenceNumber", sequenceNumber(id))
	}
}
