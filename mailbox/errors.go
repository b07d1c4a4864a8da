package mailbox

import (
	"context"
	"errors"
	"fmt"
)

// Code is a kind of failure. Each front end maps codes to its own wire errors.
// Agents send codes to each other, so the text of a code never changes.
type Code string

// The kinds of failure, for use with errors.Is.
const (
	ErrInvalid         Code = "invalid request"
	ErrNoMailbox       Code = "no such mailbox"
	ErrNoMessage       Code = "no such message"
	ErrNotFound        Code = "not found" // anything else that has a name: an agent, an exchange
	ErrExists          Code = "already exists"
	ErrInUse           Code = "in use"
	ErrStale           Code = "stale delivery"
	ErrDuplicate       Code = "duplicate body"
	ErrFull            Code = "mailbox full"
	ErrTooLarge        Code = "too large"
	ErrKeyRange        Code = "key out of range"
	ErrLimit           Code = "limit reached"
	ErrDiskFull        Code = "disk full"
	ErrUnauthenticated Code = "login required"
	ErrForbidden       Code = "forbidden"
	// ErrUnavailable leaves the outcome of a write unknown. Trying again may work.
	ErrUnavailable Code = "unavailable"
	ErrInternal    Code = "internal error"
)

func (c Code) Error() string { return string(c) }

// With returns an error of this kind that names its cause.
func (c Code) With(format string, args ...any) *Error {
	return &Error{Code: c, Cause: fmt.Sprintf(format, args...)}
}

// Error is a failure with its cause.
type Error struct {
	Code  Code
	Cause string
	// Min and Max are the bounds that were broken: both for ErrKeyRange,
	// Max alone for ErrFull and ErrTooLarge.
	Min, Max int64
}

func (e *Error) Error() string { return string(e.Code) + ": " + e.Cause }

func (e *Error) Unwrap() error { return e.Code }

func (e *Error) bounds(low, high int64) *Error {
	e.Min, e.Max = low, high
	return e
}

// CodeOf returns the kind of a non-nil error.
func CodeOf(err error) Code {
	if code, ok := errors.AsType[Code](err); ok {
		return code
	}
	if errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		return ErrUnavailable
	}
	return ErrInternal
}
