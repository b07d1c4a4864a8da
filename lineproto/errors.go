package lineproto

import (
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/lyra-mq/lyra/mailbox"
)

// An error ID is a word for a person at nc, and a random part to find in the log.
var slugs = map[mailbox.Code]string{
	mailbox.ErrInvalid:         "invalid-name",
	mailbox.ErrNoMailbox:       "no-such-queue",
	mailbox.ErrFull:            "queue-full",
	mailbox.ErrTooLarge:        "too-large",
	mailbox.ErrKeyRange:        "key-out-of-range",
	mailbox.ErrLimit:           "limit-reached",
	mailbox.ErrDiskFull:        "disk-full",
	mailbox.ErrUnauthenticated: "login-failed",
	mailbox.ErrForbidden:       "forbidden",
	mailbox.ErrUnavailable:     "unavailable",
}

type sluggedError struct {
	error
	slug string
}

func (e sluggedError) Unwrap() error { return e.error }

// slug gives an error a more exact word than its kind has.
func slug(err error, word string) error { return sluggedError{err, word} }

func malformed(word, format string, args ...any) error {
	return slug(mailbox.ErrInvalid.With(format, args...), word)
}

// report logs an error, at a bounded rate, and returns the ID to answer with.
func (c *connection) report(requestID string, err error) string {
	word, known := slugs[mailbox.CodeOf(err)]
	if e, ok := errors.AsType[sluggedError](err); ok {
		word = e.slug
	} else if !known {
		word = "internal-error"
	}
	id := fmt.Sprintf("%s-%06x", word, rand.Uint32N(1<<24))
	c.server.refusals.warn(word, "a line request failed",
		"error_id", id, "request_id", requestID, "client", c.conn.RemoteAddr().String(), "error", err)
	return id
}
