package agentapi

import (
	"context"
	"io"
	"net/http"
	"net/url"
)

// Agent is a member of the cluster.
type Agent struct {
	Name, Address, State string
	Self                 bool
	Mailboxes, Outbox    int
}

// Agents lists the agent and those that it knows of.
func (c *Client) Agents(ctx context.Context) ([]Verbatim[Agent], error) {
	return fetch[[]Verbatim[Agent]](ctx, c, Request{Method: http.MethodGet, Path: "/agents"})
}

// Forget drops an agent that is not alive.
func (c *Client) Forget(ctx context.Context, name string) error {
	_, err := c.Do(ctx, Request{Method: http.MethodDelete, Path: "/agents/" + url.PathEscape(name), Wait: longWait})
	return err
}

// Backup starts the download of an archive of size bytes. The caller closes it.
func (c *Client) Backup(ctx context.Context) (archive io.ReadCloser, size int64, err error) {
	resp, err := c.open(ctx, Request{Method: http.MethodGet, Path: "/backup", Wait: longWait})
	if err != nil {
		return nil, 0, err
	}
	if resp.Header.Get("Content-Type") != "application/x-tar" || resp.ContentLength <= 0 {
		_ = resp.Body.Close()
		return nil, 0, c.notAnAgent("something other than an archive of known length")
	}
	return resp.Body, resp.ContentLength, nil
}
