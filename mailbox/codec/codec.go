// Package codec is the forms in which clients write messages and settings:
// Vega's JSON, MessagePack and URL-encoded message, and Lyra's settings object.
// The HTTP API, the native protocol and the Go client share it. It imports only
// package mailbox.
package codec

import (
	"errors"
	"slices"
	"strconv"
	"time"
	"unicode/utf8"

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
	stateField      = "state"
	groupField      = "group"
	receiptField    = "receipt"
	lastField       = "last_delivery"
	dueField        = "due"
	encodingField   = "encoding"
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
	if name == groupField {
		return &m.Group
	}
	return nil
}

// shownTopic returns the topic that a delivery shows. It is empty for a Vega
// publish, which has its topic in correlation_id.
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

// seen is the names of the fields read so far. It refuses a field that comes
// twice, because keeping either would drop the other in silence.
type seen []string

func (s *seen) add(name string) error {
	if slices.Contains(*s, name) {
		return invalid("field %.64q comes twice", name)
	}
	*s = append(*s, name)
	return nil
}

// messageList gathers a batch, and stops as soon as it is over a limit: decoded,
// small messages and headers take many times their size on the wire.
type messageList struct {
	messages []*mailbox.Message
	bytes    int
	limits   mailbox.Limits
}

// add takes what a decoder returned for the next message.
func (l *messageList) add(m *mailbox.Message, err error) error {
	if e, ok := errors.AsType[*mailbox.Error](err); ok {
		return e.Code.With("message %d of the batch: %s", len(l.messages)+1, e.Cause)
	} else if err != nil {
		return err
	}
	if l.bytes += m.Size(); l.bytes > l.limits.BatchBytes() {
		return mailbox.ErrTooLarge.With("the batch takes more than %d bytes", l.limits.BatchBytes())
	}
	l.messages = append(l.messages, m)
	return l.limits.CheckCount(len(l.messages))
}

// setField sets a field from its text, as a form gives it. The empty text is
// every field's zero value.
func setField(m *mailbox.Message, name, text string, limits mailbox.Limits) (err error) {
	switch field := textOf(m, name); {
	case field != nil && !utf8.ValidString(text):
		return invalid("%s must be UTF-8", name)
	case field != nil:
		*field = text
	case !slices.Contains([]string{bodyField, timestampField, priorityField, headersField, idField}, name):
		return errUnknownField(name)
	case text == "":
	case name == bodyField:
		m.Body = []byte(text)
	case name == timestampField:
		if m.Timestamp, err = time.Parse(time.RFC3339, text); err != nil || !isPortable(m.Timestamp) {
			return invalid("timestamp %.64q is not like 2006-01-02T15:04:05Z", text)
		}
	case name == priorityField:
		return setPriority(m, text)
	case name == headersField:
		var object jsonValue
		if object, err = parseJSON([]byte(text)); err == nil {
			m.Headers, err = jsonHeaders(object, limits)
		}
	default:
		return errHasID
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

// isPortable reports whether RFC 3339 can express a time, in its own zone and
// in UTC, which is all that MessagePack keeps. Any other time would make a
// message that consumers cannot decode.
func isPortable(t time.Time) bool {
	const day, lastYear = 24 * 60 * 60, 9999
	_, offset := t.Zone()
	here, utc := t.Year(), t.UTC().Year()
	return -day < offset && offset < day && min(here, utc) >= 0 && max(here, utc) <= lastYear
}

// headerList gathers headers, and stops before a flood of them costs memory.
type headerList struct {
	headers   mailbox.Headers
	names     map[string]bool
	bytesLeft int
}

func (l *headerList) add(h mailbox.Header) error {
	if l.bytesLeft -= len(h.Name) + len(h.Value) + 1; l.bytesLeft < 0 {
		return errHeadersTooLarge
	}
	if !utf8.ValidString(h.Name) {
		return invalid("header name %.64q is not UTF-8", h.Name)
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
