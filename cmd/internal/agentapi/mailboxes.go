package agentapi

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

// longWait is the wait for requests whose time grows with a mailbox's backlog.
const longWait = 24 * time.Hour

func mailboxPath(name string) string { return "/mailbox/" + url.PathEscape(name) }

// Patch is changes to settings, by name. JSON's null clears one.
type Patch map[string]json.RawMessage

// Stats is a mailbox's settings and figures.
type Stats struct {
	Name string
	codec.Settings
	Ephemeral                       bool
	Ready, Leased, Delayed, Waiters int
	Bytes                           uint64
	OldestAge                       float64 `json:"oldest_age_seconds"`
	Topics                          []string
	// Leader and Replicas name agents, and are set for a replicated mailbox.
	Leader   string
	Replicas []string
	Totals   struct {
		Puts, Takes, Acks, Nacks, Redeliveries, Expired uint64
		LeaseTimeouts                                   uint64 `json:"lease_timeouts"`
		DeadLetters                                     uint64 `json:"dead_letters"`
	}
}

// Declare makes a mailbox. One that is there keeps the settings that are not named.
func (c *Client) Declare(ctx context.Context, name string, patch Patch) (Verbatim[Stats], error) {
	r, err := patch.request(http.MethodPost, name)
	if err == nil {
		_, err = c.Do(ctx, r)
	}
	if err != nil {
		return Verbatim[Stats]{}, err
	}
	return c.Stats(ctx, name)
}

// Configure changes a mailbox's settings.
func (c *Client) Configure(ctx context.Context, name string, patch Patch) (Verbatim[Stats], error) {
	r, err := patch.request(http.MethodPatch, name)
	if err != nil {
		return Verbatim[Stats]{}, err
	}
	return fetch[Verbatim[Stats]](ctx, c, r)
}

func (p Patch) request(method, name string) (r Request, err error) {
	r = Request{Method: method, Path: mailboxPath(name), Header: jsonHeader}
	if len(p) > 0 {
		r.Body, err = json.Marshal(p)
	}
	return r, err
}

// Abandon deletes a mailbox, if there is one.
func (c *Client) Abandon(ctx context.Context, name string) error {
	_, err := c.Do(ctx, Request{Method: http.MethodDelete, Path: mailboxPath(name), Wait: longWait})
	return err
}

// Stats describes one mailbox.
func (c *Client) Stats(ctx context.Context, name string) (Verbatim[Stats], error) {
	return fetch[Verbatim[Stats]](ctx, c, Request{Method: http.MethodGet, Path: mailboxPath(name) + "/stats"})
}

// List describes this agent's mailboxes whose names contain part, in order.
func (c *Client) List(ctx context.Context, part string, system bool) ([]Verbatim[Stats], error) {
	return listPages[Stats](ctx, c, "/mailbox", url.Values{"contains": {part}}, system)
}

// Placement is a mailbox's name and the agents that have it.
type Placement struct {
	Name   string
	Agents []string
}

// ListAll is List for the whole cluster.
func (c *Client) ListAll(ctx context.Context, part string, system bool) ([]Verbatim[Placement], error) {
	all, err := listPages[Placement](ctx, c, "/mailboxes", url.Values{"contains": {part}, "all": {"true"}}, system)
	if lacksRoute(err) {
		err = c.tooOld("listing the whole cluster")
	}
	return all, err
}

func listPages[T any](ctx context.Context, c *Client, path string, query url.Values, system bool) ([]Verbatim[T], error) {
	type page struct {
		Mailboxes []Verbatim[T]
		Next      string
	}
	if system {
		query.Set("system", "1")
	}
	all := []Verbatim[T]{}
	for {
		p, err := fetch[page](ctx, c, Request{Method: http.MethodGet, Path: path, Query: query})
		if all = append(all, p.Mailboxes...); err != nil || p.Next == "" {
			return all, err
		}
		query.Set("after", p.Next)
	}
}

// Purged is the outcome of a purge.
type Purged struct {
	Count int `json:"purged"`
}

// Purge empties a mailbox.
func (c *Client) Purge(ctx context.Context, name string) (Purged, error) {
	return fetch[Purged](ctx, c, Request{Method: http.MethodPost, Path: mailboxPath(name) + "/purge", Wait: longWait})
}

// Redriven is the outcome of a redrive. Reason is why the first of those left stays.
type Redriven struct {
	Moved  int    `json:"redriven"`
	Left   int    `json:"left"`
	Reason string `json:"reason,omitempty"`
}

// Redrive sends a mailbox's dead letters back where they came from: those with
// these IDs, or all if there are none, and at most limit unless that is 0.
func (c *Client) Redrive(ctx context.Context, name string, ids []mailbox.ID, limit int) (Redriven, error) {
	r := Request{Method: http.MethodPost, Path: mailboxPath(name) + "/redrive", Wait: longWait}
	if limit > 0 {
		r.Query = url.Values{"max": {strconv.Itoa(limit)}}
	}
	if len(ids) > 0 {
		if err := c.require(ctx, "redriving single messages"); err != nil {
			return Redriven{}, err
		}
		r.Header = jsonHeader
		r.Body, _ = json.Marshal(map[string][]mailbox.ID{"ids": ids}) // IDs always encode.
	}
	return fetch[Redriven](ctx, c, r)
}
