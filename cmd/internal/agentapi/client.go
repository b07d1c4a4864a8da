// Package agentapi calls an agent's HTTP API on behalf of the command line.
// It imports only packages mailbox and mailbox/codec.
package agentapi

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"
)

const (
	// largeBody is the size from which a request has "Expect: 100-continue". If the
	// agent refused such a body while it was being sent, its error would be lost.
	largeBody = 256 << 10
	// maxIdleConnections is above any concurrency in real use.
	maxIdleConnections = 1024

	msgpackType = "application/x-msgpack"
)

var jsonHeader = http.Header{"Content-Type": {"application/json"}}

// Client calls one agent. It is safe for concurrent use.
type Client struct {
	endpoint Endpoint
	http     *http.Client
	// upToDate is set once the agent has passed the check in require.
	upToDate atomic.Bool
}

// New returns a client with connections of its own. It does not connect yet.
func New(endpoint Endpoint) *Client {
	return &Client{endpoint: endpoint, http: &http.Client{
		Transport: &http.Transport{
			DialContext:           Dialer().DialContext,
			TLSClientConfig:       endpoint.TLS,
			TLSHandshakeTimeout:   dialTimeout,
			ExpectContinueTimeout: dialTimeout,
			MaxIdleConnsPerHost:   maxIdleConnections,
			IdleConnTimeout:       time.Minute,
			DisableCompression:    true,
		},
		// An agent never redirects, and following could turn a put into a take.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

// Close drops the idle connections.
func (c *Client) Close() { c.http.CloseIdleConnections() }

// Request is a call to any of the HTTP port's APIs.
type Request struct {
	// Path is percent-encoded already.
	Method, Path string
	Query        url.Values
	Header       http.Header
	Body         []byte
	// Wait is how long the agent may rightly take.
	Wait time.Duration
}

// Reply is a successful response that has been read.
type Reply struct {
	Status int
	Header http.Header
	Body   []byte
}

// Do makes a request. A status other than 2xx is a *Refusal.
func (c *Client) Do(ctx context.Context, r Request) (Reply, error) {
	resp, err := c.open(ctx, r)
	if err != nil {
		return Reply{}, err
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return Reply{}, c.transportError(err)
	}
	return Reply{resp.StatusCode, resp.Header, body}, nil
}

// open makes a request, and leaves the body of a successful response for the caller to read and close.
func (c *Client) open(ctx context.Context, r Request) (*http.Response, error) {
	target := c.endpoint.URL + r.Path
	if len(r.Query) > 0 {
		target += "?" + r.Query.Encode()
	}
	ctx, watchdog := watch(ctx, r.Wait)
	req, err := http.NewRequestWithContext(ctx, r.Method, target, bytes.NewReader(r.Body))
	if err != nil {
		watchdog.stop()
		return nil, err
	}
	if r.Header != nil {
		req.Header = r.Header.Clone()
	}
	if len(r.Body) >= largeBody {
		req.Header.Set("Expect", "100-continue")
		if r.Wait == 0 {
			req.Body = watchedUpload{req.Body, watchdog}
		}
	}
	if c.endpoint.HasLogin() {
		req.SetBasicAuth(c.endpoint.User, c.endpoint.Password)
	}
	resp, err := c.http.Do(req)
	if err != nil {
		watchdog.stop()
		return nil, c.transportError(err)
	}
	resp.Body = watchedDownload{resp.Body, watchdog}
	if resp.StatusCode/100 != 2 {
		defer func() { _ = resp.Body.Close() }()
		return nil, c.refusal(resp)
	}
	return resp, nil
}

// fetch makes a request whose reply is JSON.
func fetch[T any](ctx context.Context, c *Client, r Request) (value T, err error) {
	reply, err := c.Do(ctx, r)
	if err == nil && json.Unmarshal(reply.Body, &value) != nil {
		err = c.notAnAgent("an unexpected reply")
	}
	return value, err
}

// notAnAgent is the error for a reply that no agent would give.
func (c *Client) notAnAgent(what string) error {
	return fmt.Errorf("%s gave %s; check that --url or LYRA_URL is the HTTP port of a Lyra agent", c.endpoint.URL, what)
}

// Verbatim is a decoded JSON value that encodes as it came, with any fields
// that a newer agent has added.
type Verbatim[T any] struct {
	Value T
	text  []byte
}

// UnmarshalJSON keeps a copy of the text.
func (v *Verbatim[T]) UnmarshalJSON(text []byte) error {
	v.text = bytes.Clone(text)
	return json.Unmarshal(text, &v.Value)
}

// MarshalJSON returns the text that was decoded.
func (v Verbatim[T]) MarshalJSON() ([]byte, error) { return v.text, nil }
