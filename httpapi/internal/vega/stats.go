package vega

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

type mailboxStats struct {
	Name string `json:"name"`
	codec.Settings
	Ephemeral bool     `json:"ephemeral,omitempty"`
	Ready     int      `json:"ready"`
	Leased    int      `json:"leased"`
	Delayed   int      `json:"delayed"`
	Waiters   int      `json:"waiters"`
	Bytes     int64    `json:"bytes"`
	OldestAge float64  `json:"oldest_age_seconds"`
	Totals    totals   `json:"totals"`
	Topics    []string `json:"topics,omitempty"`
}

type totals struct {
	Puts         uint64 `json:"puts"`
	Takes        uint64 `json:"takes"`
	Acks         uint64 `json:"acks"`
	Nacks        uint64 `json:"nacks"`
	Redeliveries uint64 `json:"redeliveries"`
	Timeouts     uint64 `json:"lease_timeouts"`
	Expired      uint64 `json:"expired"`
	DeadLetters  uint64 `json:"dead_letters"`
}

func show(s actors.Stats) mailboxStats {
	return mailboxStats{
		Name: s.Name, Settings: codec.ShowSettings(s.Settings), Ephemeral: s.Settings.Ephemeral,
		Ready: s.Ready, Leased: s.Leased, Delayed: s.Delayed, Waiters: s.Waiters, Bytes: s.Bytes,
		OldestAge: float64(s.OldestAge.Milliseconds()) / 1000, Totals: totals(s.Totals),
	}
}

func stats(c *web.Call) error {
	s, err := c.Session.Stats(c.Param("name"))
	literal, patterns, bindingsErr := c.Session.Bindings(c.Param("name"))
	if err := cmp.Or(err, bindingsErr); err != nil {
		return err
	}
	shown := show(s)
	shown.Topics = slices.Concat(literal, patterns)
	return c.JSON(http.StatusOK, shown)
}

const (
	defaultPage = 1000
	maxPage     = 10_000
)

func list(c *web.Call) error {
	limit, limitErr := c.Int("limit", defaultPage, 1, maxPage)
	system, systemErr := c.Int("system", 0, 0, 1)
	if err := cmp.Or(limitErr, systemErr); err != nil {
		return err
	}
	part := c.Query.Get("contains")
	names := slices.DeleteFunc(c.Session.List(system == 1), func(name string) bool { return !strings.Contains(name, part) })
	page := struct {
		Mailboxes []mailboxStats `json:"mailboxes"`
		Total     int            `json:"total"`
		Next      string         `json:"next,omitempty"`
	}{Mailboxes: []mailboxStats{}, Total: len(names)}

	start, found := slices.BinarySearch(names, c.Query.Get("after"))
	if found {
		start++
	}
	if names = names[start:]; len(names) > int(limit) {
		names = names[:limit]
		page.Next = names[limit-1]
	}
	for _, name := range names {
		if s, err := c.Session.Stats(name); err == nil { // unless it has just gone
			page.Mailboxes = append(page.Mailboxes, show(s))
		}
	}
	return c.JSON(http.StatusOK, page)
}

func waiters(c *web.Call) error {
	waiting, err := c.Session.Waiters(c.Context(), c.Param("name"))
	if err != nil {
		return err
	}
	type waiter struct {
		Who      string    `json:"client"`
		Since    time.Time `json:"since"`
		Consumer bool      `json:"consumer"`
	}
	shown := make([]waiter, len(waiting))
	for i, w := range waiting {
		shown[i] = waiter{w.Who, w.Since.UTC(), w.Consumer}
	}
	return c.JSON(http.StatusOK, shown)
}

func agents(c *web.Call) error {
	type agent struct {
		Name      string `json:"name"`
		Address   string `json:"address"`
		State     string `json:"state"`
		Self      bool   `json:"self"`
		Mailboxes int    `json:"mailboxes"`
		Outbox    int    `json:"outbox"`
	}
	var shown []agent
	for _, a := range c.Session.Agents() {
		shown = append(shown, agent(a))
	}
	return c.JSON(http.StatusOK, shown)
}

func forget(c *web.Call) error { return ok(c, c.Session.Forget(c.Durably(), c.Param("name"))) }
