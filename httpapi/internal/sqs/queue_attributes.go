package sqs

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

// The attributes that are read outside the table.
const (
	waitSeconds        = "ReceiveMessageWaitTimeSeconds"
	fifoQueue          = "FifoQueue"
	contentBased       = "ContentBasedDeduplication"
	policy             = "Policy"
	kmsKey             = "KmsMasterKeyId"
	kmsReusePeriod     = "KmsDataKeyReusePeriodSeconds"
	managedEncryption  = "SqsManagedSseEnabled"
	redrivePolicy      = "RedrivePolicy"
	redriveAllowPolicy = "RedriveAllowPolicy"
)

// maxMessageBytes bounds a message, and a batch.
const maxMessageBytes = 1 << 20

var (
	sizeBounds      = bounds{1024, maxMessageBytes}
	retentionBounds = bounds{60, 14 * 24 * 60 * 60}
)

// queueAttribute is how one attribute is read and written.
type queueAttribute struct {
	// get returns "" for an attribute that is not set.
	get func(*call, *queue) string
	// set is nil for a read-only attribute. Unless its error is an apiError, it says what the value must be.
	set func(q *queue, value string) error
	// count, for a count of messages, replaces both.
	count    func(mailbox.Counts) int
	fifoOnly bool
}

var queueAttributes = map[string]queueAttribute{
	"VisibilityTimeout": numeric(visibilityBounds, (*queue).visibilitySeconds,
		func(s *mailbox.Settings, n int64) { s.Lease = new(seconds(n)) }),
	"DelaySeconds": numeric(delayBounds, func(q *queue) int64 { return wholeSeconds(q.settings.Delay) },
		func(s *mailbox.Settings, n int64) { s.Delay = seconds(n) }),
	"MaximumMessageSize": numeric(sizeBounds, (*queue).maxMessageBytes,
		func(s *mailbox.Settings, n int64) { s.MaxBodyBytes = &n }),
	"MessageRetentionPeriod": numeric(retentionBounds, func(q *queue) int64 { return cmp.Or(wholeSeconds(q.settings.Retention), retentionBounds.high) },
		func(s *mailbox.Settings, n int64) { s.Retention = seconds(n) }),
	waitSeconds: stored(waitSeconds, "0", waitBounds.normalize),

	redrivePolicy:      {get: getRedrivePolicy, set: setRedrivePolicy},
	redriveAllowPolicy: stored(redriveAllowPolicy, "", normalizeAllowPolicy),

	policy:            stored(policy, "", normalizeObject),
	kmsKey:            stored(kmsKey, "", normalizeKey),
	kmsReusePeriod:    {get: getReusePeriod, set: stored(kmsReusePeriod, "", bounds{60, 24 * 60 * 60}.normalize).set},
	managedEncryption: stored(managedEncryption, "false", normalizeBool),

	fifoQueue:             forFIFO(queueAttribute{get: func(*call, *queue) string { return "true" }, set: keepFIFO}),
	contentBased:          forFIFO(stored(contentBased, "false", normalizeBool)),
	"DeduplicationScope":  forFIFO(queueAttribute{get: getScope, set: setScope}),
	"FifoThroughputLimit": forFIFO(stored("FifoThroughputLimit", "perQueue", oneOf("perQueue", "perMessageGroupId"))),

	"QueueArn":              {get: func(c *call, q *queue) string { return c.arn(q.name) }},
	"CreatedTimestamp":      {get: func(_ *call, q *queue) string { return decimal(q.meta.Created) }},
	"LastModifiedTimestamp": {get: func(_ *call, q *queue) string { return decimal(q.meta.Modified) }},

	"ApproximateNumberOfMessages":           {count: func(n mailbox.Counts) int { return n.Ready }},
	"ApproximateNumberOfMessagesNotVisible": {count: func(n mailbox.Counts) int { return n.Leased }},
	"ApproximateNumberOfMessagesDelayed":    {count: func(n mailbox.Counts) int { return n.Delayed }},
}

func decimal(n int64) string { return strconv.FormatInt(n, 10) }

// wholeSeconds rounds to the nearest second, but never down to none.
func wholeSeconds(d time.Duration) int64 {
	if d <= 0 {
		return 0
	}
	return max(1, int64(d.Round(time.Second)/time.Second))
}

func (q *queue) visibilitySeconds() int64 { return wholeSeconds(q.settings.LeaseOrDefault()) }

func (q *queue) maxMessageBytes() int64 {
	if limit := q.settings.MaxBodyBytes; limit != nil {
		return sizeBounds.nearest(*limit)
	}
	return maxMessageBytes
}

func (q *queue) waitSeconds() int64 {
	n, _ := strconv.ParseInt(cmp.Or(q.meta.Attributes[waitSeconds], "0"), 10, 64)
	return n
}

// numeric is an attribute that is one of the mailbox's settings. Another protocol
// can set that beyond SQS's bounds, and the nearest legal value is then reported.
func numeric(b bounds, get func(*queue) int64, set func(*mailbox.Settings, int64)) queueAttribute {
	return queueAttribute{
		get: func(_ *call, q *queue) string { return decimal(b.nearest(get(q))) },
		set: func(q *queue, value string) error {
			n, err := b.parse(value)
			if err == nil {
				set(&q.settings, n)
			}
			return err
		},
	}
}

// stored is an attribute in the metadata. normalize checks a value, and returns it
// as it will be reported, or "" to remove it.
func stored(name, fallback string, normalize func(string) (string, error)) queueAttribute {
	return queueAttribute{
		get: func(_ *call, q *queue) string { return cmp.Or(q.meta.Attributes[name], fallback) },
		set: func(q *queue, value string) error {
			value, err := normalize(value)
			if q.meta.Attributes[name] = value; value == "" {
				delete(q.meta.Attributes, name)
			}
			return err
		},
	}
}

func getScope(_ *call, q *queue) string {
	if q.settings.IdempotencyPerGroup {
		return "messageGroup"
	}
	return "queue"
}

func setScope(q *queue, value string) error {
	_, err := oneOf("queue", "messageGroup")(value)
	q.settings.IdempotencyPerGroup = value == "messageGroup"
	return err
}

func forFIFO(a queueAttribute) queueAttribute {
	a.fifoOnly = true
	return a
}

// mustBe is the error of a value that is wrong. It says what the value must be.
type mustBe string

func (m mustBe) Error() string { return string(m) }

func (b bounds) parse(value string) (int64, error) {
	n, err := strconv.ParseInt(value, 10, 64)
	if err != nil || !b.has(n) {
		return 0, mustBe(fmt.Sprintf("a whole number from %d to %d", b.low, b.high))
	}
	return n, nil
}

func (b bounds) normalize(value string) (string, error) {
	n, err := b.parse(value)
	return decimal(n), err
}

func oneOf(choices ...string) func(string) (string, error) {
	return func(value string) (string, error) {
		if !slices.Contains(choices, value) {
			return "", mustBe(strings.Join(choices, " or "))
		}
		return value, nil
	}
}

func normalizeBool(value string) (string, error) {
	return oneOf("true", "false")(strings.ToLower(value))
}

func normalizeKey(value string) (string, error) {
	if len(value) > 2048 || !isText(value) {
		return "", mustBe("text of at most 2048 bytes")
	}
	return value, nil
}

func normalizeObject(value string) (string, error) {
	var compact bytes.Buffer
	if value != "" && (len(value) > maxClientMetadata || !isText(value) || json.Compact(&compact, []byte(value)) != nil || compact.Bytes()[0] != '{') {
		return "", mustBe(fmt.Sprintf("a JSON object of at most %d bytes", maxClientMetadata))
	}
	return compact.String(), nil
}

func getReusePeriod(_ *call, q *queue) string {
	if period := q.meta.Attributes[kmsReusePeriod]; period != "" || q.meta.Attributes[kmsKey] == "" {
		return period
	}
	return "300"
}

func keepFIFO(_ *queue, value string) error {
	if !strings.EqualFold(value, "true") {
		return mustBe("true, since a queue's kind is fixed when it is made")
	}
	return nil
}

// attribute returns the attribute of a name, if this kind of queue has one.
func (q *queue) attribute(name string) (queueAttribute, error) {
	a, known := queueAttributes[name]
	if !known {
		return a, invalidAttributeName.with("a queue has no attribute %.80q", name)
	}
	if a.fifoOnly && !q.fifo() {
		return a, invalidAttributeName.with("only a FIFO queue has the attribute %s", name)
	}
	return a, nil
}

// setAttributes may leave the queue half changed if it fails.
func (q *queue) setAttributes(values map[string]string) error {
	for _, name := range slices.Sorted(maps.Keys(values)) {
		a, err := q.attribute(name)
		if err != nil {
			return err
		}
		if a.set == nil {
			return invalidAttributeName.with("the attribute %s is read-only", name)
		}
		err = a.set(q, values[name])
		if rule, ok := errors.AsType[mustBe](err); ok {
			return invalidAttributeValue.with("%s must be %s, not %.100q", name, rule, values[name])
		} else if err != nil {
			return err
		}
	}
	return nil
}

func setQueueAttributes(c *call) error {
	q, err := c.queue()
	if err != nil {
		return err
	}
	if len(c.in.Attributes) == 0 {
		return errMissing("Attributes")
	}
	if err := c.checkRedriveTarget(q.name); err != nil {
		return err
	}
	err = c.configure(q.name, func(q *queue) error {
		q.meta.Modified = time.Now().Unix()
		return q.setAttributes(c.in.Attributes)
	})
	if err == nil {
		c.warnOfUnenforced(q.name)
	}
	return err
}

// warnOfUnenforced logs the attributes of the request that promise a protection which Lyra does not give.
func (c *call) warnOfUnenforced(name string) {
	for _, attribute := range [...]string{policy, kmsKey, kmsReusePeriod, managedEncryption} {
		if value := c.in.Attributes[attribute]; value != "" && !strings.EqualFold(value, "false") {
			c.warnStoredOnly(name, attribute)
		}
	}
}

func (c *call) warnStoredOnly(name, attribute string) {
	c.server.Log.Warn("an SQS attribute is only stored: Lyra enforces no policy and encrypts nothing", "mailbox", name, "attribute", attribute)
}

func getQueueAttributes(c *call) error {
	q, err := c.queue()
	if err != nil {
		return err
	}
	wanted, needsCounts := map[string]queueAttribute{}, false
	for _, name := range c.in.AttributeNames {
		if name == "All" {
			maps.Copy(wanted, queueAttributes)
		} else if wanted[name], err = q.attribute(name); err != nil {
			return err
		}
		needsCounts = needsCounts || name == "All" || wanted[name].count != nil
	}
	var counts mailbox.Counts
	if needsCounts { // For a replicated mailbox that costs a round trip.
		stats, err := c.Session.Stats(q.name)
		if err != nil {
			return err
		}
		counts = stats.Counts
	}
	values := map[string]string{}
	for name, a := range wanted {
		if a.count != nil {
			values[name] = strconv.Itoa(a.count(counts))
		} else if value := a.get(c, &q); value != "" && (q.fifo() || !a.fifoOnly) {
			values[name] = value
		}
	}
	c.out.pairs("Attributes", "Attribute", "Name", values)
	return nil
}
