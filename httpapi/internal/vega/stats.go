package vega

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

type mailboxStats struct {
	Name string `json:"name"`
	codec.Settings
	Ephemeral bool `json:"ephemeral,omitempty"`
	figures
	Topics []string `json:"topics,omitempty"`
	// Leader and Replicas are agents' names, for a replicated mailbox.
	Leader   string   `json:"leader,omitempty"`
	Replicas []string `json:"replicas,omitempty"`
}

type figures struct {
	Ready     int     `json:"ready"`
	Leased    int     `json:"leased"`
	Delayed   int     `json:"delayed"`
	Waiters   int     `json:"waiters"`
	Bytes     int64   `json:"bytes"`
	OldestAge float64 `json:"oldest_age_seconds"`
	Totals    totals  `json:"totals"`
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
	shown := mailboxStats{Name: s.Name, Settings: codec.ShowSettings(s.Settings), Ephemeral: s.Settings.Ephemeral, figures: figuresOf(s)}
	if s.Copies != nil {
		shown.Leader, shown.Replicas = s.Copies.Leader, s.Copies.Replicas
	}
	return shown
}

func figuresOf(s actors.Stats) figures {
	return figures{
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
		ID        string `json:"id"`
		Address   string `json:"address"`
		State     string `json:"state"`
		Self      bool   `json:"self"`
		Mailboxes int    `json:"mailboxes"`
		Outbox    int    `json:"outbox"`
	}
	var shown []agent
	for _, a := range c.Session.Agents() {
		shown = append(shown, agent{a.Name, a.ID, a.Address, a.State, a.Self, a.Mailboxes, a.Outbox})
	}
	return c.JSON(http.StatusOK, shown)
}

func forget(c *web.Call) error { return ok(c, c.Session.Forget(c.Context(), c.Param("name"))) }
