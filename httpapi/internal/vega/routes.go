// Package vega serves Vega's HTTP API, and what Lyra adds to it.
package vega

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

// Register adds the API's routes.
func Register(mux *web.Mux) {
	for _, r := range routes {
		handle := mux.Handle
		if r.readsBody {
			handle = mux.HandleBody
		}
		handle(r.method, r.path, func(c *web.Call) error {
			if err := checkQuery(c, r.query); err != nil {
				return err
			}
			return r.handler(c)
		})
	}
}

var routes = []struct {
	method, path string
	handler      web.Handler
	query        []string
	readsBody    bool
}{
	{http.MethodPost, "/mailbox/:name", declare, nil, true},
	{http.MethodDelete, "/mailbox/:name", abandon, nil, false},
	{http.MethodPut, "/mailbox/:name", put, []string{"delay", "key"}, true},
	{http.MethodGet, "/mailbox/:name", take, []string{"wait", "lease", "max"}, false},
	{http.MethodDelete, "/message/:id", ack, []string{"delivery"}, false},
	{http.MethodPut, "/message/:id", nack, []string{"delivery", "delay"}, false},

	{http.MethodPatch, "/message/:id", extend, []string{"delivery", "lease"}, false},
	{http.MethodPatch, "/mailbox/:name", configure, nil, true},
	{http.MethodGet, "/mailbox", list, []string{"after", "limit", "contains", "system", "sort", "sum"}, false},
	{http.MethodGet, "/mailbox/:name/stats", stats, nil, false},
	{http.MethodGet, "/mailbox/:name/peek", peek, []string{"after", "max"}, false},
	{http.MethodGet, "/mailbox/:name/waiters", waiters, nil, false},
	{http.MethodPost, "/mailbox/:name/purge", purge, nil, false},
	{http.MethodPost, "/mailbox/:name/redrive", redrive, nil, false},
	{http.MethodGet, "/agents", agents, nil, false},
	{http.MethodDelete, "/agents/:name", forget, nil, false},
}

// checkQuery refuses what a route does not read: a misspelt delay must not be no delay.
func checkQuery(c *web.Call, known []string) error {
	for name, values := range c.Query {
		if len(values) > 1 {
			return mailbox.ErrInvalid.With("query parameter %.64q comes twice", name)
		}
		if !slices.Contains(known, name) {
			takes := "none"
			if len(known) > 0 {
				takes = strings.Join(known, ", ")
			}
			return mailbox.ErrInvalid.With("unknown query parameter %.64q; this request takes %s", name, takes)
		}
	}
	return nil
}

// duration returns a query parameter, or nil if it is absent.
func duration(c *web.Call, name string) (*time.Duration, error) {
	if !c.Query.Has(name) {
		return nil, nil
	}
	d, err := codec.ParseDuration(name, c.Query.Get(name))
	return &d, err
}

func orZero(d *time.Duration) time.Duration {
	if d == nil {
		return 0
	}
	return *d
}

// ok answers 200 without a body, unless there is an error.
func ok(c *web.Call, err error) error {
	if err != nil {
		return err
	}
	return c.Status(http.StatusOK)
}
