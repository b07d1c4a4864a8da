package agentapi

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/lyra-mq/lyra/mailbox"
)

// lacksRoute reports whether an agent refused a request because it has no such route.
func lacksRoute(err error) bool {
	r, ok := errors.AsType[*Refusal](err)
	return ok && errors.Is(err, mailbox.ErrNotFound) && strings.Contains(r.text, "there is no route")
}

func (c *Client) tooOld(feature string) error {
	return fmt.Errorf("the agent at %s is too old for %s; upgrade it", c.endpoint.URL, feature)
}

// fetchNewer is fetch for a route that older agents lack.
func fetchNewer[T any](ctx context.Context, c *Client, feature string, r Request) (T, error) {
	value, err := fetch[T](ctx, c, r)
	if lacksRoute(err) {
		err = c.tooOld(feature)
	}
	return value, err
}

// require fails for an agent that would ignore a part of a request in silence:
// the Idempotency-Key header of a put, or the IDs of a redrive. Such an agent
// also lacks GET /mailboxes, which is harmless to try.
func (c *Client) require(ctx context.Context, feature string) error {
	if c.upToDate.Load() {
		return nil
	}
	_, err := c.Do(ctx, Request{Method: http.MethodGet, Path: "/mailboxes", Query: url.Values{"limit": {"1"}}})
	if lacksRoute(err) {
		return c.tooOld(feature)
	}
	c.upToDate.Store(err == nil)
	return err
}
