// Package vega serves Vega's HTTP API, and what Lyra adds to it.
package vega

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

// dialect holds the choices on which Vega's clients disagree.
type dialect struct {
	// legacyTime is codec.Format's LegacyTime.
	legacyTime bool
}

// Register adds the API's routes. With legacy, MessagePack timestamps are written
// as Vega's clients from before 2018 read them.
func Register(mux *web.Mux, legacy bool) {
	for _, r := range (dialect{legacyTime: legacy}).routes() {
		handle := mux.Handle
		if r.readsBody {
			handle = mux.HandleBody
		}
		handle(r.method, r.path, func(c *web.Call) error {
			if err := r.checkQuery(c); err != nil {
				return err
			}
			return r.handler(c)
		})
	}
}

type route struct {
	method, path string
	handler      web.Handler
	// query is the parameters that the handler reads.
	query     []string
	readsBody bool
}

const mailboxPath = "/mailbox/:name"

var (
	putQuery  = []string{"delay", "key", "group", "encoding"}
	listQuery = []string{"after", "limit", "contains", "system", "sort", "sum", "all"}
)

// routes lists the API's routes: first Vega's own six, then Lyra's.
func (d dialect) routes() []route {
	const body, noBody = true, false
	return []route{
		{http.MethodPost, mailboxPath, declare, nil, body},
		{http.MethodDelete, mailboxPath, abandon, nil, noBody},
		{http.MethodPut, mailboxPath, put, putQuery, body},
		{http.MethodGet, mailboxPath, d.take, []string{"wait", "lease", "max", "encoding"}, noBody},
		{http.MethodDelete, "/message/:id", ack, []string{"delivery", "force"}, noBody},
		{http.MethodPut, "/message/:id", nack, []string{"delivery", "delay", "reason"}, noBody},

		{http.MethodPatch, "/message/:id", extend, []string{"delivery", "lease"}, noBody},
		{http.MethodPost, mailboxPath + "/ack", ackBatch, nil, body},
		{http.MethodPatch, mailboxPath, configure, nil, body},
		{http.MethodGet, "/mailbox", list, listQuery, noBody},
		{http.MethodGet, "/mailboxes", list, listQuery, noBody},
		{http.MethodGet, mailboxPath + "/stats", stats, nil, noBody},
		{http.MethodGet, mailboxPath + "/peek", d.peek, []string{"after", "max", "encoding"}, noBody},
		{http.MethodGet, mailboxPath + "/waiters", waiters, nil, noBody},
		{http.MethodPost, mailboxPath + "/purge", purge, nil, noBody},
		{http.MethodPost, mailboxPath + "/redrive", redrive, []string{"max"}, body},
		{http.MethodGet, "/agents", agents, nil, noBody},
		{http.MethodDelete, "/agents/:name", forget, nil, noBody},
		{http.MethodGet, "/replicas", replicas, nil, noBody},
		{http.MethodPut, "/replicas", setReplicas, nil, body},
		{http.MethodPost, "/replicas/recover", recoverReplicas, []string{"accept_loss"}, noBody},
	}
}

// checkQuery refuses parameters that a route does not read, so that a misspelt one is not ignored.
func (r route) checkQuery(c *web.Call) error {
	for name, values := range c.Query {
		if len(values) > 1 {
			return mailbox.ErrInvalid.With("query parameter %.64q comes twice", name)
		}
		if !slices.Contains(r.query, name) {
			takes := cmp.Or(strings.Join(r.query, ", "), "none")
			err := mailbox.ErrInvalid.With("unknown query parameter %.64q; this request takes %s", name, takes)
			if r.method == http.MethodPost && r.path == mailboxPath && slices.Contains(putQuery, name) {
				return withHint(err, usePut)
			}
			return err
		}
	}
	return nil
}

// boolean returns a query parameter that is a switch, or false if it is absent.
func boolean(c *web.Call, name string) (bool, error) {
	switch text := c.Query.Get(name); {
	case text == "true" || text == "1":
		return true, nil
	case text == "false" || text == "0" || !c.Query.Has(name):
		return false, nil
	default:
		return false, mailbox.ErrInvalid.With("%s must be true or false, not %.64q", name, text)
	}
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
