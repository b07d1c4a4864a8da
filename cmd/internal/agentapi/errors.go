package agentapi

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"

	"github.com/lyra-mq/lyra/mailbox"
)

// Refusal is an agent's answer other than success. errors.Is finds its mailbox.Code.
type Refusal struct {
	Status int
	text   string
}

func (r *Refusal) Error() string { return r.text }

// Unwrap returns the code, with which an agent begins each error's text.
func (r *Refusal) Unwrap() error {
	code, _, _ := strings.Cut(r.text, ": ")
	return mailbox.Code(code)
}

const maxErrorBytes = 64 << 10

func (c *Client) refusal(resp *http.Response) error {
	body, _ := io.ReadAll(io.LimitReader(resp.Body, maxErrorBytes)) // the status is enough
	var reply struct{ Error, Message string }
	switch {
	case json.Unmarshal(body, &reply) == nil && reply.Error != "":
	case resp.Header.Get("X-Amzn-Query-Error") != "" && reply.Message != "": // SQS's form
		reply.Error = reply.Message
	case strings.Contains(string(body), "HTTP request to an HTTPS server"):
		reply.Error = fmt.Sprintf("the agent at %s uses TLS; write https:// in the URL", c.endpoint.URL)
	default:
		reply.Error = c.notAnAgent(fmt.Sprintf("HTTP status %d", resp.StatusCode)).Error()
	}
	return &Refusal{resp.StatusCode, reply.Error}
}

var (
	// ErrUnreachable means that the request was not sent.
	ErrUnreachable = errors.New("cannot reach the agent")
	errNoAnswer    = errors.New("no answer from the agent")
)

// transportError explains a failure below HTTP.
func (c *Client) transportError(err error) error {
	at := c.endpoint.URL
	if e, ok := errors.AsType[*url.Error](err); ok {
		err = e.Err
	}
	if e, ok := errors.AsType[*net.OpError](err); ok && e.Op == "dial" {
		return fmt.Errorf("%w at %s (%w)", ErrUnreachable, at, e.Err)
	}
	if e, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return fmt.Errorf("cannot trust the agent at %s (%w); give its CA with --ca or LYRA_CA, and use a host name that its certificate has", at, e.Err)
	}
	switch {
	case errors.Is(err, http.ErrSchemeMismatch):
		return fmt.Errorf("the agent at %s does not use TLS; write http:// in the URL", at)
	case strings.Contains(err.Error(), "malformed HTTP"): // net/http has no type for it
		return c.notAnAgent("a reply that is not HTTP")
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("%w at %s in time", errNoAnswer, at)
	}
	return fmt.Errorf("%w at %s (%w)", errNoAnswer, at, err)
}

// Uncertain reports whether a request that failed may have taken effect.
func Uncertain(err error) bool {
	if r, ok := errors.AsType[*Refusal](err); ok {
		return r.Status >= 500 && !errors.Is(err, mailbox.ErrDiskFull) && !errors.Is(err, mailbox.ErrLimit)
	}
	return errors.Is(err, errNoAnswer)
}

// Temporary reports whether the same request may work later, as after a restart of the agent.
func Temporary(err error) bool {
	return Uncertain(err) || errors.Is(err, ErrUnreachable) || errors.Is(err, mailbox.ErrLimit)
}

// Elsewhere reports whether a request failed because its mailbox is on another agent.
func Elsewhere(err error) bool {
	return errors.Is(err, mailbox.ErrNoMailbox) && strings.Contains(err.Error(), " lives on agent ")
}
