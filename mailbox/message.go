package mailbox

import (
	"encoding/base64"
	"slices"
	"strconv"
	"time"
)

// Message is what a producer hands over. It holds every field that any
// protocol can express. Once put it is shared, and nobody may change it.
type Message struct {
	Body    []byte
	Headers Headers

	ContentType     string
	ContentEncoding string
	CorrelationID   string
	ReplyTo         string
	Type            string
	UserID          string
	AppID           string
	// Topic is what the message was published to, if it was.
	Topic string
	// Label is the producer's own name for the message. It need not be unique.
	Label string
	// Group, unless empty, ties the message to the others of that group in its
	// mailbox: they are delivered in order of arrival, and one at a time.
	Group string

	Timestamp time.Time
	// NotBefore delays the message. If it is zero, the mailbox's delay applies.
	NotBefore time.Time
	// Key orders the mailbox: lowest first, then by arrival.
	Key int64
	// Tries counts the attempts that the producer says were made before the put.
	Tries uint32
	// Priority is carried and does not change the order.
	Priority uint8

	// Transit is set only in an outbox.
	Transit *Transit
}

// Transit is how a batch was put. An outbox keeps it on the batch's first
// message, unless it is zero.
type Transit struct {
	// Following is the number of further messages in the batch.
	Following int
	// RefuseDuplicates fails the batch, where dedup would leave a message out.
	RefuseDuplicates bool
	// Copies has the identities of the agents that got the batch too, with spaces between.
	Copies string
	// IdempotencyKey is the put's, for the final mailbox to judge.
	IdempotencyKey string
}

// The fixed parts of Size, which keep empty things from being free.
const (
	messageOverhead = 64
	headerOverhead  = 8
)

// Size is about how many bytes the message takes, on disk or on the wire.
// The store's layout depends on it, so what it counts must not change.
func (m *Message) Size() int {
	n := messageOverhead + len(m.Body) + len(m.ContentType) + len(m.ContentEncoding) + len(m.CorrelationID) +
		len(m.ReplyTo) + len(m.Type) + len(m.UserID) + len(m.AppID) + len(m.Topic) + len(m.Label) + len(m.Group)
	for _, h := range m.Headers {
		n += headerOverhead + len(h.Name) + len(h.Value) + len(h.Msgpack)
	}
	return n
}

// HeaderKind says how to read a header's value. The numbers are stored.
type HeaderKind uint8

// The kinds of header value.
const (
	TextHeader   HeaderKind = 0 // a string
	JSONHeader   HeaderKind = 1 // any other JSON value, as its compact text
	BinaryHeader HeaderKind = 2 // bytes
)

// Header is one named value of a message.
type Header struct {
	Name  string
	Value string
	Kind  HeaderKind
	// Msgpack is a JSONHeader's value as its producer wrote it in MessagePack.
	// It is set only if that holds bytes, which Value can show only as base64.
	Msgpack string
}

// Text is the value for protocols that know only strings.
func (h Header) Text() string {
	if h.Kind == BinaryHeader {
		return base64.StdEncoding.EncodeToString([]byte(h.Value))
	}
	return h.Value
}

// Headers has each name at most once. Its methods leave the receiver unchanged.
type Headers []Header

// Get returns the text of a header, or "" if there is none.
func (hs Headers) Get(name string) string {
	for _, h := range hs {
		if h.Name == name {
			return h.Text()
		}
	}
	return ""
}

// With returns a copy in which a text header is set.
func (hs Headers) With(name, text string) Headers {
	return append(hs.Without(name), Header{Name: name, Value: text})
}

// Without returns a copy that lacks the named headers.
func (hs Headers) Without(names ...string) Headers {
	return slices.DeleteFunc(slices.Clone(hs), func(h Header) bool { return slices.Contains(names, h.Name) })
}

// The headers that say where a dead letter came from, and why.
const (
	OriginHeader = "lyra-origin"
	// ErrorHeader says how the last delivery failed: a nack's reason, or the like.
	ErrorHeader = "lyra-error"
	// DeliveriesHeader is the number of deliveries that the message had, in decimal.
	DeliveriesHeader = "lyra-deliveries"
	// FirstDeliveredHeader is when the first of them began, in Unix milliseconds.
	FirstDeliveredHeader = "lyra-first-delivered"
	// OriginIDHeader is the ID that the message had in its origin.
	OriginIDHeader = "lyra-origin-id"
	// ReasonHeader says why it left.
	ReasonHeader = "lyra-reason"
)

// AsDeadLetter returns a copy that records the mailbox it was meant for, the ID
// it had, and why it left.
func (m *Message) AsDeadLetter(origin string, id ID, reason string) *Message {
	dead := *m
	dead.Headers = m.Headers.With(OriginHeader, origin).With(OriginIDHeader, id.String()).With(ReasonHeader, reason)
	return &dead
}

// WithFailure returns a copy that records how often the message was delivered,
// and how the last delivery failed.
func (m *Message) WithFailure(cause string, deliveries int) *Message {
	failed := *m
	failed.Headers = m.Headers.With(ErrorHeader, cause).With(DeliveriesHeader, strconv.Itoa(deliveries))
	return &failed
}

// WithFirstDelivery returns a copy that records when the message was first
// delivered. For the zero time it returns the message itself.
func (m *Message) WithFirstDelivery(at time.Time) *Message {
	if at.IsZero() {
		return m
	}
	delivered := *m
	delivered.Headers = m.Headers.With(FirstDeliveredHeader, strconv.FormatInt(at.UnixMilli(), 10))
	return &delivered
}

// Revived undoes AsDeadLetter, WithFailure and WithFirstDelivery.
func (m *Message) Revived() *Message {
	revived := *m
	revived.Headers = m.Headers.Without(OriginHeader, OriginIDHeader, ReasonHeader, ErrorHeader, DeliveriesHeader, FirstDeliveredHeader)
	return &revived
}

// Delivery is a message as a consumer sees it.
type Delivery struct {
	*Message
	ID ID
	// Deliveries is 1 the first time. In a peek it counts the deliveries so far.
	Deliveries int
	Phase      Phase
	PutAt      time.Time
	// ReadyAt is the end of the message's latest delay, or PutAt if it had none.
	ReadyAt time.Time
	// Deadline is when the lease runs out. It is zero if there is no lease, or
	// if the lease lasts as long as a connection.
	Deadline time.Time
	// Token names this lease, and no other lease of the message. It is 0 in a peek.
	Token uint64
	// FirstDeliveredAt is when the first delivery began, or zero if there has been none.
	FirstDeliveredAt time.Time
	// LastDelivery says that a nack of this delivery makes the message a dead letter.
	LastDelivery bool
}

// Phase is the state of a message that is not gone.
type Phase string

// The phases.
const (
	Delayed Phase = "delayed"
	Ready   Phase = "ready"
	Leased  Phase = "leased"
)
