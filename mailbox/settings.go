package mailbox

import (
	"math"
	"time"
	"unicode/utf8"
)

const (
	// DefaultLease applies when neither the take nor the mailbox names a lease.
	DefaultLease = 5 * time.Minute
	// defaultIdempotencyWindow applies when the mailbox names no window.
	defaultIdempotencyWindow = 5 * time.Minute
	// MaxMetadataBytes bounds Settings.Metadata.
	MaxMetadataBytes = 64 << 10
)

// Settings are a mailbox's rules. The zero value is a plain FIFO. A field is a
// pointer where zero and absent differ; what it points to is never changed.
type Settings struct {
	Lease *time.Duration
	// Delay applies to messages without a not-before time of their own.
	Delay time.Duration
	// Retention removes a message this long after its put. A lease is let run out first.
	Retention time.Duration
	// MaxDeliveries and DeadLetter are set together or not at all.
	MaxDeliveries int
	DeadLetter    string
	MaxMessages   *int64
	MaxBodyBytes  *int64
	KeyRange      *KeyRange
	// Dedup refuses a body that the mailbox holds already.
	Dedup bool
	// Paused stops deliveries. Puts go on, and waiters keep waiting.
	Paused bool
	// DeleteWhenUnused abandons the mailbox after this long without a waiter or a lease.
	DeleteWhenUnused *time.Duration

	// Ephemeral mailboxes do not outlive the agent's process.
	Ephemeral bool
	// Transit mailboxes hold messages on their way elsewhere. They keep strict
	// order of arrival, and leave keys and delays to the final mailbox.
	Transit bool

	// IdempotencyWindow is how long after a put its idempotency key is remembered.
	IdempotencyWindow *time.Duration
	// Metadata is text that a front end keeps with the mailbox. The model does not read it.
	Metadata string
	// Replicated mailboxes are one queue for the whole cluster, kept on several agents.
	Replicated bool
	// IdempotencyPerGroup makes an idempotency key count only within the group of
	// the put's first message. SQS sets it, for its DeduplicationScope.
	IdempotencyPerGroup bool
}

// KeyRange is the keys that a mailbox admits, both ends included.
type KeyRange struct{ Min, Max int64 }

// LeaseOrDefault is how long a take's lease lasts unless the take says.
func (s Settings) LeaseOrDefault() time.Duration {
	if s.Lease != nil {
		return *s.Lease
	}
	return DefaultLease
}

// Check reports what is wrong with these settings for the mailbox called name.
func (s Settings) Check(name string) error {
	for _, rule := range [...]struct {
		broken bool
		cause  string
	}{
		{negative(s.Lease), "lease is negative"},
		{s.Delay < 0, "delay is negative"},
		{s.Retention < 0, "retention is negative"},
		{negative(s.MaxMessages), "max_messages is negative"},
		{negative(s.MaxBodyBytes), "max_body_bytes is negative"},
		{negative(s.DeleteWhenUnused), "delete_when_unused is negative"},
		{negative(s.IdempotencyWindow), "idempotency_window is negative"},
		{len(s.Metadata) > MaxMetadataBytes, "the mailbox's metadata is over the limit of 64 KiB"},
		{!utf8.ValidString(s.Metadata), "the mailbox's metadata is not UTF-8"},
		{s.MaxDeliveries < 0 || s.MaxDeliveries > math.MaxInt32, "max_deliveries must be from 1 to 2147483647"},
		{(s.MaxDeliveries > 0) != (s.DeadLetter != ""), "max_deliveries and dead_letter must be set together"},
		{s.DeadLetter == name, "dead_letter: a mailbox cannot be its own dead-letter mailbox"},
		{s.KeyRange != nil && s.KeyRange.Min > s.KeyRange.Max, "key_range: min is above max"},
	} {
		if rule.broken {
			return ErrInvalid.With("%s", rule.cause)
		}
	}
	if s.DeadLetter != "" {
		return CheckName(s.DeadLetter)
	}
	return nil
}

func negative[T ~int64](v *T) bool { return v != nil && *v < 0 }

// Admits reports why the settings refuse a message, whatever the mailbox holds.
func (s Settings) Admits(m *Message) error {
	if r := s.KeyRange; r != nil && (m.Key < r.Min || m.Key > r.Max) {
		return ErrKeyRange.With("key %d is outside key_range %d to %d", m.Key, r.Min, r.Max).bounds(r.Min, r.Max)
	}
	if limit := s.MaxBodyBytes; limit != nil && int64(len(m.Body)) > *limit {
		return ErrTooLarge.With("the body is %d bytes; max_body_bytes is %d", len(m.Body), *limit).bounds(0, *limit)
	}
	return nil
}
