package web

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/julienschmidt/httprouter"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// Call is one request and its reply.
type Call struct {
	Writer  http.ResponseWriter
	Request *http.Request
	Session *routing.Session
	Limits  mailbox.Limits
	// Query is nil if the request has none.
	Query url.Values

	params   httprouter.Params
	reserved func()
	sent     bool
}

// Context ends when the client hangs up or the agent stops.
func (c *Call) Context() context.Context { return c.Request.Context() }

// Durably is the context for a write. A client that has sent a whole request
// and closed its side, or an agent that is stopping, still waits for the answer.
func (c *Call) Durably() context.Context { return context.Background() }

func (c *Call) parseTarget() (err error) {
	for i, p := range c.params {
		if c.params[i].Value, err = url.PathUnescape(p.Value); err != nil {
			return mailbox.ErrInvalid.With("the path: %v", err)
		}
	}
	if raw := c.Request.URL.RawQuery; raw != "" {
		if c.Query, err = url.ParseQuery(raw); err != nil {
			return mailbox.ErrInvalid.With("the query: %v", err)
		}
	}
	return nil
}

// Param returns a part of the path, percent-decoded.
func (c *Call) Param(name string) string { return c.params.ByName(name) }

// Int returns a query parameter that must be a whole number within bounds, or
// fallback if it is absent.
func (c *Call) Int(name string, fallback, low, high int64) (int64, error) {
	if !c.Query.Has(name) {
		return fallback, nil
	}
	return ParseInt(name, c.Query.Get(name), low, high)
}

// ParseInt reads a whole number within bounds. The error calls it name.
func ParseInt(name, text string, low, high int64) (int64, error) {
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil || n < low || n > high {
		return 0, mailbox.ErrInvalid.With("%s must be a whole number from %d to %d, not %.64q", name, low, high, text)
	}
	return n, nil
}

// Body reads the request's body, which may be up to limit bytes. A large one
// counts against the agent's intake until the call ends.
func (c *Call) Body(limit int) ([]byte, error) {
	length := c.Request.ContentLength
	if length > int64(limit) {
		return nil, errTooLarge(limit)
	}
	if length < 0 {
		return c.chunkedBody(limit)
	}
	if err := c.reserve(int(length)); err != nil {
		return nil, err
	}
	body := make([]byte, length)
	_, err := io.ReadFull(c.Request.Body, body)
	return body, unreadable(err)
}

func (c *Call) chunkedBody(limit int) ([]byte, error) {
	var body bytes.Buffer
	_, err := body.ReadFrom(io.LimitReader(c.Request.Body, int64(min(limit+1, routing.SmallRequest))))
	if err == nil && body.Len() == routing.SmallRequest {
		if err := c.reserve(limit); err != nil {
			return nil, err
		}
		_, err = body.ReadFrom(io.LimitReader(c.Request.Body, int64(limit+1-body.Len())))
	}
	if body.Len() > limit {
		return nil, errTooLarge(limit)
	}
	return body.Bytes(), unreadable(err)
}

// skipBody reads a body that means nothing, such as the {} that some clients give a GET.
func (c *Call) skipBody() error {
	n, err := io.Copy(io.Discard, io.LimitReader(c.Request.Body, routing.SmallRequest))
	if n == routing.SmallRequest {
		return mailbox.ErrTooLarge.With("a %s takes no body", c.Request.Method)
	}
	return unreadable(err)
}

func errTooLarge(limit int) error {
	return mailbox.ErrTooLarge.With("the request is over %d bytes (see -max-message-bytes)", limit)
}

func unreadable(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, os.ErrDeadlineExceeded):
		return WithStatus(http.StatusRequestTimeout, mailbox.ErrLimit.With("the request took too long to arrive (-request-timeout)"))
	}
	return mailbox.ErrInvalid.With("cannot read the request's body: %v", err)
}

func (c *Call) reserve(bytes int) (err error) {
	c.reserved, err = c.Session.Reserve(c.Context(), bytes)
	return err
}

func (c *Call) release() {
	if c.reserved != nil {
		c.reserved()
	}
}

// Shared by all replies: net/http only reads them.
var (
	noSniff  = []string{"nosniff"}
	jsonType = []string{JSONType}
)

// JSONType is the Content-Type of JSON replies.
const JSONType = "application/json"

// Status replies without a body.
func (c *Call) Status(status int) error {
	c.sent = true
	c.Writer.WriteHeader(status)
	return nil
}

// Send replies, and reports whether the reply was written to the socket.
func (c *Call) Send(status int, contentType string, body []byte) error {
	c.sent = true
	h := c.Writer.Header()
	if h["Content-Type"] = jsonType; contentType != JSONType {
		h["Content-Type"] = []string{contentType}
	}
	h["Content-Length"] = []string{strconv.Itoa(len(body))}
	h["X-Content-Type-Options"] = noSniff
	control := http.NewResponseController(c.Writer)
	if err := control.SetWriteDeadline(time.Now().Add(c.Limits.RequestTimeout)); err != nil {
		return err
	}
	c.Writer.WriteHeader(status)
	if _, err := c.Writer.Write(body); err != nil {
		return err
	}
	return control.Flush()
}

// JSON replies with a value as encoding/json writes it, and a line break.
func (c *Call) JSON(status int, value any) error {
	body, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return c.Send(status, JSONType, append(body, '\n'))
}

// Deliver replies 200 with a body that holds messages which the call has taken.
// If the reply cannot be written, they go back uncounted.
func (c *Call) Deliver(deliveries []mailbox.Delivery, contentType string, body []byte) error {
	err := c.Send(http.StatusOK, contentType, body)
	if err != nil {
		c.Session.Return(deliveries)
	}
	return err
}

// MediaType returns the type and subtype of a Content-Type, in lower case.
func MediaType(contentType string) string {
	mediaType, _, _ := strings.Cut(contentType, ";")
	return strings.ToLower(strings.TrimSpace(mediaType))
}
