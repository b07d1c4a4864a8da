package bench

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/mailbox"
)

// httpConn is what the HTTP protocols share.
type httpConn struct {
	acker
	client *agentapi.Client
	name   string
}

// connectHTTP makes a request, so that the connection is open before any clock starts.
func connectHTTP(ctx context.Context, target Target, name string) (httpConn, error) {
	c := httpConn{client: agentapi.New(target.Endpoint), name: name}
	_, err := c.client.Do(ctx, agentapi.Request{Method: http.MethodGet, Path: "/health"})
	if err != nil {
		c.Close()
	}
	return c, err
}

func (c httpConn) Close() { c.client.Close() }

var binaryBody = http.Header{"Content-Type": {"application/octet-stream"}}

func (c httpConn) post(ctx context.Context, path string, body []byte) error {
	_, err := c.client.Do(ctx, agentapi.Request{Method: http.MethodPost, Path: path, Header: binaryBody, Body: body})
	return err
}

// message is a delivery that is acked by a request without a body.
func (c httpConn) message(body []byte, method, path string) *Message {
	return &Message{body, func(ctx context.Context) error {
		_, err := c.client.Do(ctx, agentapi.Request{Method: method, Path: path})
		return err
	}}
}

type vegaConn struct{ httpConn }

func connectVega(ctx context.Context, target Target, name string, _ int) (Conn, error) {
	c, err := connectHTTP(ctx, target, name)
	return vegaConn{c}, err
}

func (c vegaConn) Put(ctx context.Context, body []byte) error {
	_, err := c.client.Put(ctx, agentapi.Put{Mailbox: c.name, Messages: []*mailbox.Message{{Body: body}}})
	return err
}

func (c vegaConn) Take(ctx context.Context, wait time.Duration) (*Message, error) {
	d, err := c.client.Take(ctx, c.name, wait, 0)
	if d == nil {
		return nil, err
	}
	return &Message{d.Body, func(ctx context.Context) error { return c.client.Ack(ctx, agentapi.LeaseOf(d)) }}, nil
}

type mqsConn struct{ httpConn }

func connectMQS(ctx context.Context, target Target, name string, _ int) (Conn, error) {
	c, err := connectHTTP(ctx, target, name)
	return mqsConn{c}, err
}

func (c mqsConn) path() string { return "/messages/" + url.PathEscape(c.name) }

func (c mqsConn) Put(ctx context.Context, body []byte) error { return c.post(ctx, c.path(), body) }

// Take rounds the wait up to whole seconds, and mqs allows 60 at most.
func (c mqsConn) Take(ctx context.Context, wait time.Duration) (*Message, error) {
	seconds := (min(wait, time.Minute) + time.Second - 1) / time.Second
	reply, err := c.client.Do(ctx, agentapi.Request{Method: http.MethodGet, Path: c.path(), Wait: wait, Header: http.Header{
		"X-Mqs-Max-Messages": {"1"}, "X-Mqs-Wait-Time": {strconv.Itoa(int(seconds))},
	}})
	id := reply.Header.Get("X-Mqs-Message-Id")
	if id == "" {
		return nil, err
	}
	return c.message(reply.Body, http.MethodDelete, "/messages/"+url.PathEscape(id)), nil
}

type keussConn struct{ httpConn }

func connectKeuss(ctx context.Context, target Target, name string, _ int) (Conn, error) {
	c, err := connectHTTP(ctx, target, name)
	return keussConn{c}, err
}

func (c keussConn) path() string { return "/q/default/" + url.PathEscape(c.name) }

func (c keussConn) Put(ctx context.Context, body []byte) error { return c.post(ctx, c.path(), body) }

func (c keussConn) Take(ctx context.Context, wait time.Duration) (*Message, error) {
	query := url.Values{"reserve": {"1"}, "to": {strconv.FormatInt(max(wait.Milliseconds(), 1), 10)}}
	reply, err := c.client.Do(ctx, agentapi.Request{Method: http.MethodGet, Path: c.path(), Query: query, Wait: wait})
	if refusal, ok := errors.AsType[*agentapi.Refusal](err); ok && refusal.Status == http.StatusGatewayTimeout {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return c.message(reply.Body, http.MethodPatch, c.path()+"/commit/"+url.PathEscape(reply.Header.Get("X-Ks-Id"))), nil
}
