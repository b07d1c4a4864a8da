package client

import (
	"maps"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/lyra-mq/lyra/mailbox"
)

// Message is what is put. All fields are optional, and the agent acts only on
// Key, Delay and Group. A call is done with a Message's memory when it returns.
type Message struct {
	Body []byte
	// Headers shows a value that is not text, as other protocols can put, as its
	// JSON or its bytes. It keeps its type if the Message is put again.
	Headers map[string]string

	ContentType, ContentEncoding string
	CorrelationID, ReplyTo       string
	Type, UserID, AppID          string
	// Priority, from 0 to 9, is carried and does not change the order.
	Priority uint8
	// Timestamp is the time of the put, unless it is set.
	Timestamp time.Time

	// Key orders the mailbox: lowest first, then by arrival.
	Key int64
	// Delay hides the message for this long, instead of the mailbox's delay.
	Delay time.Duration
	// Group, unless empty, ties the message to the others of that group: they are
	// delivered in order of arrival, and one at a time. It is up to 255 bytes
	// without spaces or control characters.
	Group string

	typed mailbox.Headers // those that were not text when it was taken
}

func (m *Message) toModel() mailbox.Message {
	model := mailbox.Message{
		Body: m.Body, ContentType: m.ContentType, ContentEncoding: m.ContentEncoding,
		CorrelationID: m.CorrelationID, ReplyTo: m.ReplyTo, Type: m.Type, UserID: m.UserID, AppID: m.AppID,
		Priority: m.Priority, Timestamp: m.Timestamp, Key: m.Key, Group: m.Group,
	}
	if len(m.Headers) == 0 {
		return model
	}
	for _, name := range slices.Sorted(maps.Keys(m.Headers)) {
		h := mailbox.Header{Name: name, Value: m.Headers[name]}
		if i := slices.IndexFunc(m.typed, func(t mailbox.Header) bool { return t.Name == name && t.Value == h.Value }); i >= 0 {
			h = m.typed[i]
		} else if !utf8.ValidString(h.Value) {
			h.Kind = mailbox.BinaryHeader
		}
		model.Headers = append(model.Headers, h)
	}
	return model
}

func fromModel(model *mailbox.Message) Message {
	m := Message{
		Body: model.Body, ContentType: model.ContentType, ContentEncoding: model.ContentEncoding,
		CorrelationID: model.CorrelationID, ReplyTo: model.ReplyTo, Type: model.Type, UserID: model.UserID, AppID: model.AppID,
		Priority: model.Priority, Timestamp: model.Timestamp, Key: model.Key, Group: model.Group,
	}
	if len(model.Headers) > 0 {
		m.Headers = make(map[string]string, len(model.Headers))
	}
	for _, h := range model.Headers {
		if m.Headers[h.Name] = h.Value; h.Kind != mailbox.TextHeader {
			m.typed = append(m.typed, h)
		}
	}
	return m
}
