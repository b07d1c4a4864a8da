package mailbox

import "time"

// Limits bound what clients can make one agent hold. Every protocol obeys the same ones.
type Limits struct {
	// MessageBytes bounds a body.
	MessageBytes int
	// HeaderBytes bounds the rest of a message: its fields and headers together.
	HeaderBytes int
	// BatchMessages bounds the messages in one put or take.
	BatchMessages int
	Mailboxes     int
	Bindings      int
	// Waiters bounds waiting takes and consumers together.
	Waiters int
	// RequestTimeout is how long a client has to finish a request it has begun,
	// or to accept a reply that is being written.
	RequestTimeout time.Duration
}

// DefaultLimits are far above real use, and far below what would hurt.
func DefaultLimits() Limits {
	return Limits{
		MessageBytes:   16 << 20,
		HeaderBytes:    64 << 10,
		BatchMessages:  10_000,
		Mailboxes:      250_000,
		Bindings:       1_000_000,
		Waiters:        100_000,
		RequestTimeout: time.Minute,
	}
}

// BatchBytes bounds the Size of the messages in one put. It always has space
// for the largest message.
func (l Limits) BatchBytes() int { return max(32<<20, l.MessageBytes+l.HeaderBytes+messageOverhead) }

// CheckBody reports whether a body of n bytes is allowed. Parsers call it
// before they allocate.
func (l Limits) CheckBody(n int64) error {
	if limit := int64(l.MessageBytes); n > limit {
		return ErrTooLarge.With("the body is over the agent's limit of %d bytes (-max-message-bytes)", limit).bounds(0, limit)
	}
	return nil
}

// CheckCount reports whether a batch of n messages is allowed.
func (l Limits) CheckCount(n int) error {
	if n > l.BatchMessages {
		return ErrTooLarge.With("a batch holds at most %d messages (-max-batch-messages)", l.BatchMessages)
	}
	return nil
}

// CheckBatch returns the Size of the messages of one put, or why they are too much.
func (l Limits) CheckBatch(messages []*Message) (int, error) {
	if err := l.CheckCount(len(messages)); err != nil {
		return 0, err
	}
	total := 0
	for _, m := range messages {
		if err := l.CheckBody(int64(len(m.Body))); err != nil {
			return 0, err
		}
		if m.Group != "" {
			if err := CheckWord("group", m.Group); err != nil {
				return 0, err
			}
		}
		size := m.Size()
		rest := size - len(m.Body) - messageOverhead
		for _, h := range m.Headers {
			rest -= len(h.Msgpack) // It is a second form of a value that has been counted.
		}
		if rest > l.HeaderBytes {
			return 0, ErrTooLarge.With("fields and headers take %d bytes; the limit is %d (-max-header-bytes)", rest, l.HeaderBytes)
		}
		total += size
	}
	if total > l.BatchBytes() {
		return 0, ErrTooLarge.With("the batch takes %d bytes; the limit is %d", total, l.BatchBytes())
	}
	return total, nil
}
