package web

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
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

	params httprouter.Params
	claim  *Claim // nil if the request was routed
	// unreserve, unless nil, gives back the memory that was reserved for the body.
	unreserve func()
	// bodyEnded is set once the body has been read to its end, or to an error.
	bodyEnded bool
	sent      bool
}

// Context is the context for a write, and for all else that is quick. It never ends:
// a client that has sent a whole request and closed its sending side, or whose
// agent is stopping, still reads the answer.
func (c *Call) Context() context.Context { return context.Background() }

// UntilStop is the context for long work. It ends when the agent stops, but not
// when the client closes its side of the connection.
func (c *Call) UntilStop() context.Context {
	if conn, known := c.connection(); known {
		return conn.server
	}
	return c.Context()
}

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

// IdempotencyKey returns the request's Idempotency-Key header, or "" if it has none.
func (c *Call) IdempotencyKey() (string, error) {
	switch keys := c.Request.Header["Idempotency-Key"]; {
	case len(keys) == 0:
		return "", nil
	case len(keys) > 1:
		return "", mailbox.ErrInvalid.With("the Idempotency-Key header comes twice")
	case keys[0] == "":
		return "", mailbox.ErrInvalid.With("the Idempotency-Key header is empty")
	default:
		return strings.Clone(keys[0]), nil // The mailbox keeps it, and it must not pin the request.
	}
}

// Settlement reads an ID or a receipt that must be of the named mailbox.
func (c *Call) Settlement(name, idOrReceipt string, verb mailbox.Verb) (mailbox.Settlement, error) {
	id, token, err := mailbox.ParseReceipt(idOrReceipt)
	if err != nil {
		return mailbox.Settlement{}, err
	}
	switch owner, err := c.Session.MailboxOf(id); {
	case errors.Is(err, mailbox.ErrUnavailable):
		return mailbox.Settlement{}, err
	case err != nil || owner != name:
		return mailbox.Settlement{}, mailbox.ErrNoMessage.With("%s is not in %q", id, name)
	}
	return mailbox.Settlement{ID: id, Verb: verb, Token: token}, nil
}

// ParseInt reads a whole number within bounds. The error calls it name.
func ParseInt(name, text string, low, high int64) (int64, error) {
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil || n < low || n > high {
		return 0, mailbox.ErrInvalid.With("%s must be a whole number from %d to %d, not %.64q", name, low, high, text)
	}
	return n, nil
}

// These header values are shared by all replies, since net/http only reads them.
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

// MediaType returns the type and subtype of a Content-Type, in lower case.
func MediaType(contentType string) string {
	mediaType, _, _ := strings.Cut(contentType, ";")
	return strings.ToLower(strings.TrimSpace(mediaType))
}
