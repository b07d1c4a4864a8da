package client

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/lyra-mq/lyra/mailbox"
)

// Errors to test for with [errors.Is]. An error that is not ErrUnknownOutcome
// means that no message was put.
var (
	// ErrUnknownOutcome means that the request may or may not have taken effect:
	// it left, and then the connection or the context ended before the answer.
	// Putting again loses nothing, and may make a duplicate unless it is idempotent.
	ErrUnknownOutcome = errors.New("lyra: outcome unknown")
	// ErrEmpty means that no message came within a take's wait.
	ErrEmpty = errors.New("lyra: the mailbox is empty")
	// ErrNoMailbox means that the mailbox is not declared.
	ErrNoMailbox = errors.New("lyra: no such mailbox")
	// ErrLeaseLost means that a delivery is no longer the caller's to ack or nack.
	// Unless it has been acked or removed, the message is delivered again.
	ErrLeaseLost = errors.New("lyra: the lease has ended")
	// ErrFull means that the mailbox, the disk or one of the agent's limits has
	// no room now. Trying later may work.
	ErrFull = errors.New("lyra: no room")
	// ErrDuplicate means that a mailbox with Dedup holds this body already.
	ErrDuplicate = errors.New("lyra: duplicate body")
	// ErrInvalid means that the request is wrong or too large, and will never work.
	ErrInvalid = errors.New("lyra: invalid request")
	// ErrUnsupported means that the agent is too old for a request. Such an error
	// is also ErrInvalid.
	ErrUnsupported = errors.ErrUnsupported
	// ErrNoMessage means that the message to remove is not there.
	ErrNoMessage = errors.New("lyra: no such message")
	// ErrDenied means that the login failed, or that the user lacks a right.
	ErrDenied = errors.New("lyra: access denied")
	// ErrClosed means that Close has been called.
	ErrClosed = errors.New("lyra: the client is closed")
)

var (
	errNotSent = errors.New("lyra: the connection ended before the request left")
	// errTransient marks an unknown outcome whose cause another try may not meet.
	errTransient = errors.New("the agent did not answer")
)

var kinds = map[mailbox.Code]error{
	mailbox.ErrInvalid:         ErrInvalid,
	mailbox.ErrTooLarge:        ErrInvalid,
	mailbox.ErrKeyRange:        ErrInvalid,
	mailbox.ErrExists:          ErrInvalid,
	mailbox.ErrNoMailbox:       ErrNoMailbox,
	mailbox.ErrNoMessage:       ErrLeaseLost,
	mailbox.ErrStale:           ErrLeaseLost,
	mailbox.ErrDuplicate:       ErrDuplicate,
	mailbox.ErrFull:            ErrFull,
	mailbox.ErrDiskFull:        ErrFull,
	mailbox.ErrLimit:           ErrFull,
	mailbox.ErrUnauthenticated: ErrDenied,
	mailbox.ErrForbidden:       ErrDenied,
	mailbox.ErrInternal:        ErrUnknownOutcome,
}

// BatchError says which parts of a batch failed. [errors.Is] looks at all of them.
type BatchError struct {
	// Errors has an entry for each part, in order. It is nil for one that succeeded.
	Errors []error
}

func (e *BatchError) Error() string {
	failures := e.Unwrap()
	if len(failures) == 0 {
		return "lyra: no part of the batch failed"
	}
	return fmt.Sprintf("%v (%d of a batch of %d failed)", failures[0], len(failures), len(e.Errors))
}

// Unwrap returns the errors that are not nil.
func (e *BatchError) Unwrap() []error {
	return slices.DeleteFunc(slices.Clone(e.Errors), func(err error) bool { return err == nil })
}

// refusal is an error in the agent's words.
type refusal struct {
	kind error
	text string
}

func (r *refusal) Error() string { return "lyra: " + r.text }

func (r *refusal) Unwrap() error { return r.kind }

func refused(code, text string) error {
	if mailbox.Code(code) == mailbox.ErrUnavailable {
		return unanswered(errors.New(text))
	}
	return &refusal{kinds[mailbox.Code(code)], text}
}

func unanswered(cause error) error {
	return fmt.Errorf("%w: %w: %w", ErrUnknownOutcome, errTransient, cause)
}

func isTransient(err error) bool { return errors.Is(err, errTransient) || errors.Is(err, errNotSent) }

// withContext says that it was ctx which ended the tries.
func withContext(ctx context.Context, err error) error {
	if isTransient(err) && ctx.Err() != nil {
		return fmt.Errorf("%w: %w", err, ctx.Err())
	}
	return err
}
