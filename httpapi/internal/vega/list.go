package vega

import (
	"cmp"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
)

const (
	defaultPage = 1000
	maxPage     = 10_000
)

// ranks are the figures by which a list can be sorted.
var ranks = map[string]func(*actors.Stats) int64{
	"ready":   func(s *actors.Stats) int64 { return int64(s.Ready) },
	"leased":  func(s *actors.Stats) int64 { return int64(s.Leased) },
	"delayed": func(s *actors.Stats) int64 { return int64(s.Delayed) },
	"waiters": func(s *actors.Stats) int64 { return int64(s.Waiters) },
	"oldest":  func(s *actors.Stats) int64 { return int64(s.OldestAge) },
}

type page struct {
	Mailboxes []mailboxStats `json:"mailboxes"`
	Total     int            `json:"total"`
	Next      string         `json:"next,omitempty"`
	Sum       *figures       `json:"sum,omitempty"`
}

func list(c *web.Call) error {
	limit, limitErr := c.Int("limit", defaultPage, 1, maxPage)
	system, systemErr := c.Int("system", 0, 0, 1)
	withSum, sumErr := c.Int("sum", 0, 0, 1)
	rank, sortErr := readRank(c)
	if err := cmp.Or(limitErr, systemErr, sumErr, sortErr); err != nil {
		return err
	}
	part := c.Query.Get("contains")
	names := slices.DeleteFunc(c.Session.List(system == 1), func(name string) bool { return !strings.Contains(name, part) })
	reply := page{Mailboxes: []mailboxStats{}, Total: len(names)}
	if withSum == 1 {
		reply.Sum = new(sum(c, names))
	}
	if rank != nil {
		sortBy(c, names, rank)
	} else if start, found := slices.BinarySearch(names, c.Query.Get("after")); found {
		names = names[start+1:]
	} else {
		names = names[start:]
	}
	if len(names) > int(limit) {
		if names = names[:limit]; rank == nil {
			reply.Next = names[limit-1]
		}
	}
	for _, name := range names {
		if s, err := c.Session.Stats(name); err == nil { // unless it has just gone
			reply.Mailboxes = append(reply.Mailboxes, show(s))
		}
	}
	return c.JSON(http.StatusOK, reply)
}

// readRank returns nil for the order of names.
func readRank(c *web.Call) (func(*actors.Stats) int64, error) {
	by := c.Query.Get("sort")
	switch {
	case !c.Query.Has("sort") || by == "name":
		return nil, nil
	case ranks[by] == nil:
		return nil, mailbox.ErrInvalid.With("sort must be name or one of %s, not %.64q", strings.Join(slices.Sorted(maps.Keys(ranks)), ", "), by)
	case c.Query.Has("after"):
		return nil, mailbox.ErrInvalid.With("after needs sort=name: figures change between pages")
	}
	return ranks[by], nil
}

// sortBy puts the greatest first. It reads each figure once, so that the order holds still.
func sortBy(c *web.Call, names []string, rank func(*actors.Stats) int64) {
	type ranked struct {
		name   string
		figure int64
	}
	all := make([]ranked, len(names))
	var s actors.Stats
	for i, name := range names {
		s, _ = c.Session.Stats(name) // zero if it has just gone
		all[i] = ranked{name, rank(&s)}
	}
	slices.SortStableFunc(all, func(a, b ranked) int { return cmp.Compare(b.figure, a.figure) })
	for i, r := range all {
		names[i] = r.name
	}
}

func sum(c *web.Call, names []string) figures {
	var all actors.Stats
	for _, name := range names {
		s, _ := c.Session.Stats(name) // zero if it has just gone
		all.Ready += s.Ready
		all.Leased += s.Leased
		all.Delayed += s.Delayed
		all.Waiters += s.Waiters
		all.Bytes += s.Bytes
		all.OldestAge = max(all.OldestAge, s.OldestAge)
		all.Totals.Add(s.Totals)
	}
	return figuresOf(all)
}
