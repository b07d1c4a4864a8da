package web

import (
	"encoding/json"
	"errors"
	"net/http"

	"github.com/lyra-mq/lyra/mailbox"
)

var statuses = map[mailbox.Code]int{
	mailbox.ErrInvalid:         http.StatusBadRequest,
	mailbox.ErrKeyRange:        http.StatusBadRequest,
	mailbox.ErrUnauthenticated: http.StatusUnauthorized,
	mailbox.ErrForbidden:       http.StatusForbidden,
	mailbox.ErrNoMailbox:       http.StatusNotFound,
	mailbox.ErrNoMessage:       http.StatusNotFound,
	mailbox.ErrNotFound:        http.StatusNotFound,
	mailbox.ErrExists:          http.StatusConflict,
	mailbox.ErrStale:           http.StatusConflict,
	mailbox.ErrDuplicate:       http.StatusConflict,
	mailbox.ErrInUse:           http.StatusConflict,
	mailbox.ErrTooLarge:        http.StatusRequestEntityTooLarge,
	mailbox.ErrFull:            http.StatusTooManyRequests,
	mailbox.ErrLimit:           http.StatusTooManyRequests,
	mailbox.ErrInternal:        http.StatusInternalServerError,
	mailbox.ErrUnavailable:     http.StatusServiceUnavailable,
	mailbox.ErrDiskFull:        http.StatusInsufficientStorage,
}

type statusError struct {
	error
	status int
}

func (e statusError) Unwrap() error { return e.error }

// WithStatus gives an error another status than its kind has.
func WithStatus(status int, err error) error { return statusError{err, status} }

// StatusOf returns the status with which an error is answered.
func StatusOf(err error) int {
	if e, ok := errors.AsType[statusError](err); ok {
		return e.status
	}
	if status, ok := statuses[mailbox.CodeOf(err)]; ok {
		return status
	}
	return http.StatusInternalServerError
}

// sendError answers with an error's status, and its text in JSON.
func (c *Call) sendError(err error, contentType string) error {
	status := StatusOf(err)
	if status == http.StatusUnauthorized {
		c.Writer.Header().Set("WWW-Authenticate", `Basic realm="lyra", charset="UTF-8"`)
	}
	body, _ := json.Marshal(map[string]string{"error": err.Error()}) // strings always encode
	return c.Send(status, contentType, append(body, '\n'))
}
