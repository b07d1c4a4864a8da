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
	"github.com/lyra-mq/lyra/routing"
)

const (
	defaultPage = 1000
	maxPage     = 10_000
)

// sortFigures are the figures by which a list can be sorted.
var sortFigures = map[string]func(*actors.Stats) int64{
	"ready":   func(s *actors.Stats) int64 { return int64(s.Ready) },
	"leased":  func(s *actors.Stats) int64 { return int64(s.Leased) },
	"delayed": func(s *actors.Stats) int64 { return int64(s.Delayed) },
	"waiters": func(s *actors.Stats) int64 { return int64(s.Waiters) },
	"oldest":  func(s *actors.Stats) int64 { return int64(s.OldestAge) },
}

type page[Entry any] struct {
	Mailboxes []Entry  `json:"mailboxes"`
	Total     int      `json:"total"`
	Next      string   `json:"next,omitempty"`
	Sum       *figures `json:"sum,omitempty"`
}

func list(c *web.Call) error {
	limit, limitErr := c.Int("limit", defaultPage, 1, maxPage)
	system, systemErr := boolean(c, "system")
	withSum, sumErr := boolean(c, "sum")
	all, allErr := boolean(c, "all")
	rank, sortErr := readSortFigure(c)
	switch err := cmp.Or(limitErr, systemErr, sumErr, allErr, sortErr); {
	case err != nil:
		return err
	case all && (withSum || rank != nil):
		return mailbox.ErrInvalid.With("all cannot go with sum or a sort by figures: this agent has only its own figures")
	case all:
		return listCluster(c, int(limit), system)
	}
	names := matching(c, c.Session.List(system))
	reply := page[mailboxStats]{Mailboxes: []mailboxStats{}, Total: len(names)}
	var listed []actors.Stats
	if withSum || rank != nil {
		listed = c.Session.StatsOf(c.UntilStop(), names)
	}
	if withSum {
		reply.Sum = new(sum(listed))
	}
	if rank != nil {
		listed = greatest(listed, rank, int(limit))
	} else {
		names, reply.Next = pageOf(names, c.Query.Get("after"), int(limit))
		listed = c.Session.StatsOf(c.UntilStop(), names)
	}
	for _, s := range listed {
		reply.Mailboxes = append(reply.Mailboxes, show(s))
	}
	return c.JSON(http.StatusOK, reply)
}

// clusterEntry is a name in a list of the whole cluster. It has settings and figures
// only if this agent serves the mailbox.
type clusterEntry struct {
	Name   string   `json:"name"`
	Agents []string `json:"agents"`
	*mailboxStats
}

func listCluster(c *web.Call, limit int, system bool) error {
	agentsOf := map[string][]string{}
	for _, p := range c.Session.ListCluster() {
		agentsOf[p.Mailbox] = p.Agents
	}
	if system { // Only this agent's are known.
		agents := c.Session.Agents()
		self := agents[slices.IndexFunc(agents, func(a routing.Agent) bool { return a.Self })]
		for _, name := range c.Session.List(true) {
			if mailbox.IsSystem(name) {
				agentsOf[name] = []string{self.Name}
			}
		}
	}
	names := matching(c, slices.Sorted(maps.Keys(agentsOf)))
	reply := page[clusterEntry]{Mailboxes: []clusterEntry{}, Total: len(names)}
	names, reply.Next = pageOf(names, c.Query.Get("after"), limit)
	served := c.Session.StatsOf(c.UntilStop(), names)
	for _, name := range names {
		entry := clusterEntry{Name: name, Agents: agentsOf[name]}
		if len(served) > 0 && served[0].Name == name {
			entry.mailboxStats, served = new(show(served[0])), served[1:]
		}
		reply.Mailboxes = append(reply.Mailboxes, entry)
	}
	return c.JSON(http.StatusOK, reply)
}

// matching keeps the names that hold the text of the query parameter "contains".
func matching(c *web.Call, names []string) []string {
	part := c.Query.Get("contains")
	return slices.DeleteFunc(names, func(name string) bool { return !strings.Contains(name, part) })
}

// pageOf returns the sorted names that follow after, up to a limit. next is empty on the last page.
func pageOf(sorted []string, after string, limit int) (names []string, next string) {
	start, found := slices.BinarySearch(sorted, after)
	if found {
		start++
	}
	if names = sorted[start:]; len(names) > limit {
		return names[:limit], names[limit-1]
	}
	return names, ""
}

// readSortFigure returns the figure that the list is sorted by, or nil if it is sorted by name.
func readSortFigure(c *web.Call) (func(*actors.Stats) int64, error) {
	by := c.Query.Get("sort")
	switch {
	case !c.Query.Has("sort") || by == "name":
		return nil, nil
	case sortFigures[by] == nil:
		return nil, mailbox.ErrInvalid.With("sort must be name or one of %s, not %.64q", strings.Join(slices.Sorted(maps.Keys(sortFigures)), ", "), by)
	case c.Query.Has("after"):
		return nil, mailbox.ErrInvalid.With("after needs sort=name: figures change between pages")
	}
	return sortFigures[by], nil
}

// greatest returns the mailboxes with the greatest figures, up to a limit. It sorts pointers, since Stats are large.
func greatest(all []actors.Stats, rank func(*actors.Stats) int64, limit int) (top []actors.Stats) {
	sorted := make([]*actors.Stats, len(all))
	for i := range all {
		sorted[i] = &all[i]
	}
	slices.SortStableFunc(sorted, func(a, b *actors.Stats) int { return cmp.Compare(rank(b), rank(a)) })
	for _, s := range sorted[:min(len(sorted), limit)] {
		top = append(top, *s)
	}
	return top
}

func sum(mailboxes []actors.Stats) figures {
	var all actors.Stats
	for _, s := range mailboxes {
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
