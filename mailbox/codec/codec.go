// Package codec is the forms in which clients write messages and settings:
// Vega's JSON, MessagePack and URL-encoded message, and Lyra's settings object.
// The HTTP API, the native protocol and the Go client share it. It imports only
// package mailbox.
package codec

import (
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

// MaxDepth is how deeply arrays and maps may nest in one header's value.
const MaxDepth = 64

const maxPriority = 9

// The fields that are not plain text.
const (
	headersField    = "headers"
	priorityField   = "priority"
	timestampField  = "timestamp"
	bodyField       = "body"
	idField         = "message_id"
	deliveriesField = "deliveries"
	keyField        = "key"
	topicField      = "topic"
)

type textField struct {
	name  string
	value *string
}

func textFields(m *mailbox.Message) [7]textField {
	return [...]textField{
		{"content_type", &m.ContentType}, {"content_encoding", &m.ContentEncoding},
		{"correlation_id", &m.CorrelationID}, {"reply_to", &m.ReplyTo},
		{"type", &m.Type}, {"user_id", &m.UserID}, {"app_id", &m.AppID},
	}
}

// textOf returns the text field of this name, or nil.
func textOf(m *mailbox.Message, name string) *string {
	for _, f := range textFields(m) {
		if f.name == name {
			return f.value
		}
	}
	return nil
}

// shownTopic is empty for a Vega publish, which has its topic in correlation_id.
func shownTopic(m *mailbox.Message) string {
	if m.Topic == m.CorrelationID {
		return ""
	}
	return m.Topic
}

func invalid(format string, args ...any) error { return mailbox.ErrInvalid.With(format, args...) }

func errUnknownField(name string) error {
	return invalid("unknown field %.64q; the message itself goes in \"body\"", name)
}

var (
	errHasID    = invalid("message_id must be empty: the agent assigns it")
	errPriority = invalid("priority must be a whole number from 0 to %d", maxPriority)
	errTooDeep  = invalid("values nest more than %d deep", MaxDepth)
)

// seen refuses a field that comes twice: keeping either would drop the other in silence.
type seen []string

func (s *seen) add(name string) error {
	for _, earlier := range *s {
		if earlier == name {
			return invalid("field %.64q comes twice", name)
		}
	}
	*s = append(*s, name)
	return nil
}

func inMessage(i int, err error) error {
	if e, ok := err.(*mailbox.Error); ok { //nolint:errorlint // this package does not wrap
		located := *e
		located.Cause = "message " + strconv.Itoa(i+1) + " of the batch: " + e.Cause
		return &located
	}
	return err
}

func setPriority(m *mailbox.Message, text string) error {
	n, err := strconv.ParseUint(text, 10, 8)
	if err != nil || n > maxPriority {
		return errPriority
	}
	m.Priority = uint8(n)
	return nil
}

func setTimestamp(m *mailbox.Message, text string) (err error) {
	if text == "" {
		return nil
	}
	if m.Timestamp, err = time.Parse(time.RFC3339, text); err != nil {
		return invalid("timestamp %.64q is not like 2006-01-02T15:04:05Z", text)
	}
	return nil
}

// headerList gathers headers, and stops before a flood of them costs memory.
type headerList struct {
	headers mailbox.Headers
	names   map[string]bool
	room    int
}

func (l *headerList) add(h mailbox.Header) error {
	if l.room -= len(h.Name) + len(h.Value) + 1; l.room < 0 {
		return errHeadersTooLarge
	}
	if l.names[h.Name] {
		return invalid("header %.64q comes twice", h.Name)
	}
	if l.names == nil {
		l.names = map[string]bool{}
	}
	l.names[h.Name], l.headers = true, append(l.headers, h)
	return nil
}

var errHeadersTooLarge = mailbox.ErrTooLarge.With("the headers are over the agent's limit (-max-header-bytes)")

// ParseDuration reads a Go duration, or a bare number of seconds. It refuses a
// negative one. The error calls it name.
func ParseDuration(name, text string) (time.Duration, error) {
	withUnit := text
	if strings.Trim(text, "0123456789.") == "" {
		withUnit += "s"
	}
	d, err := time.ParseDuration(withUnit)
	if err != nil || d < 0 || d == math.MaxInt64 {
		return 0, invalid("%s must be a duration such as 10s or 5m, or a number of seconds, and not %.64q", name, text)
	}
	return d, nil
}
