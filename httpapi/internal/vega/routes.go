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
		mux.Handle(r.method, r.path, func(c *web.Call) error {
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
}{
	{http.MethodPost, "/mailbox/:name", declare, nil},
	{http.MethodDelete, "/mailbox/:name", abandon, nil},
	{http.MethodPut, "/mailbox/:name", put, []string{"delay", "key"}},
	{http.MethodGet, "/mailbox/:name", take, []string{"wait", "lease", "max"}},
	{http.MethodDelete, "/message/:id", ack, []string{"delivery"}},
	{http.MethodPut, "/message/:id", nack, []string{"delivery", "delay"}},

	{http.MethodPatch, "/message/:id", extend, []string{"delivery", "lease"}},
	{http.MethodPatch, "/mailbox/:name", configure, nil},
	{http.MethodGet, "/mailbox", list, []string{"after", "limit", "contains", "system", "sort", "sum"}},
	{http.MethodGet, "/mailbox/:name/stats", stats, nil},
	{http.MethodGet, "/mailbox/:name/peek", peek, []string{"after", "max"}},
	{http.MethodGet, "/mailbox/:name/waiters", waiters, nil},
	{http.MethodPost, "/mailbox/:name/purge", purge, nil},
	{http.MethodPost, "/mailbox/:name/redrive", redrive, nil},
	{http.MethodGet, "/agents", agents, nil},
	{http.MethodDelete, "/agents/:name", forget, nil},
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
