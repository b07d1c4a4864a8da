package keuss

import (
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

const queueType = "lyra:mailbox"

type status struct {
	// ID is there only in a listing with array=1.
	ID           string       `json:"id,omitempty"`
	Type         string       `json:"type"`
	Capabilities capabilities `json:"capabilities"`
	Factory      factory      `json:"factory"`
	Stats        counts       `json:"stats"`
	Paused       bool         `json:"paused"`
	NextMature   *string      `json:"next_mature_t"`
	TotalSize    int          `json:"totalSize"`
	Size         int          `json:"size"`
	SchedSize    int          `json:"schedSize"`
	ResvSize     int          `json:"resvSize"`
}

type capabilities struct {
	Sched    bool `json:"sched"`
	Reserve  bool `json:"reserve"`
	Pipeline bool `json:"pipeline"`
	Tape     bool `json:"tape"`
	Remove   bool `json:"remove"`
}

type factory struct {
	Name string `json:"name"`
	Type string `json:"type"`
	Opts struct {
		Name string `json:"name"`
	} `json:"opts"`
	Signaller provider `json:"signaller"`
	Stats     provider `json:"stats"`
}

type provider struct {
	Type string   `json:"type"`
	Opts struct{} `json:"opts"`
}

type counts struct {
	Put uint64 `json:"put"`
	Get uint64 `json:"get"`
}

func newStatus(namespace string, stats actors.Stats) status {
	s := status{
		Type:         queueType,
		Capabilities: capabilities{Sched: true, Reserve: true, Remove: true},
		Factory:      factory{Name: namespace, Type: queueType, Signaller: provider{Type: "lyra:actor"}, Stats: provider{Type: "lyra:memory"}},
		Stats:        counts{Put: stats.Totals.Puts, Get: stats.Totals.Takes},
		Paused:       stats.Settings.Paused,
		TotalSize:    stats.Messages(), Size: stats.Ready, SchedSize: stats.Delayed, ResvSize: stats.Leased,
	}
	s.Factory.Opts.Name = namespace
	if !stats.NextDue.IsZero() {
		s.NextMature = new(formatTime(stats.NextDue))
	}
	return s
}

// statsOf returns the figures of the queue or group that a request names, or zeros if it is unknown.
func statsOf(c *web.Call, q routing.Queue) (actors.Stats, error) {
	name, err := source(c, access.See, q)
	if err != nil {
		return actors.Stats{}, err
	}
	stats, err := c.Session.Stats(name)
	if errors.Is(err, mailbox.ErrNoMailbox) {
		return actors.Stats{}, nil
	}
	return stats, err
}

func queueStatus(c *web.Call, q routing.Queue) error {
	stats, err := statsOf(c, q)
	if err != nil {
		return err
	}
	return reply(c, http.StatusOK, newStatus(q.Namespace, stats))
}

func queuePaused(c *web.Call, q routing.Queue) error {
	stats, err := statsOf(c, q)
	if err != nil {
		return err
	}
	return reply(c, http.StatusOK, stats.Settings.Paused)
}

// node is an entry of a listing with tree=1.
type node struct {
	Title    string `json:"title"`
	Key      string `json:"key"`
	Folder   bool   `json:"folder,omitempty"`
	Children []node `json:"children,omitzero"`
}

// table is a listing with array=1.
type table[T any] struct {
	Data []T `json:"data"`
}

// queueIndex is the queues that a user sees, by namespace.
type queueIndex map[string][]routing.Queue

func newQueueIndex(c *web.Call) queueIndex {
	all := queueIndex{routing.DefaultNamespace: nil}
	for _, name := range c.Session.List(false) {
		q := queueOf(name)
		all[q.Namespace] = append(all[q.Namespace], q)
	}
	return all
}

// queueOf is the inverse of Queue.Mailbox.
func queueOf(name string) routing.Queue {
	namespace, rest, _ := strings.Cut(name, "/")
	if namespace == "" || namespace == routing.DefaultNamespace || rest == "" {
		return routing.Queue{Namespace: routing.DefaultNamespace, Name: name}
	}
	return routing.Queue{Namespace: namespace, Name: rest}
}

func (a *api) listNamespaces(c *web.Call) error {
	all, namespaces := newQueueIndex(c), a.namespaces
	if len(namespaces) == 0 {
		namespaces = slices.Sorted(maps.Keys(all))
	}
	switch {
	case truthy(c, "array"):
		return reply(c, http.StatusOK, all.table(c, namespaces...))
	case truthy(c, "tree"):
		return reply(c, http.StatusOK, all.tree(namespaces...))
	}
	return reply(c, http.StatusOK, namespaces)
}

func (a *api) listQueues(c *web.Call) error {
	namespace := c.Param("ns")
	if err := a.checkNamespace(namespace); err != nil {
		return err
	}
	all := newQueueIndex(c)
	switch {
	case truthy(c, "array"):
		return reply(c, http.StatusOK, all.table(c, namespace))
	case truthy(c, "tree"):
		return reply(c, http.StatusOK, all.tree(namespace))
	}
	byName := map[string]status{}
	for _, q := range all[namespace] {
		byName[q.Name] = listedStatus(c, q)
	}
	return reply(c, http.StatusOK, byName)
}

// listedStatus gives zeros for a queue that has gone since it was listed.
func listedStatus(c *web.Call, q routing.Queue) status {
	var stats actors.Stats
	if found := c.Session.StatsOf(c.UntilStop(), []string{q.Mailbox()}); len(found) > 0 {
		stats = found[0]
	}
	return newStatus(q.Namespace, stats)
}

func key(q routing.Queue) string { return q.Namespace + "/" + q.Name }

func (all queueIndex) table(c *web.Call, namespaces ...string) table[status] {
	rows := []status{}
	for _, namespace := range namespaces {
		for _, q := range all[namespace] {
			row := listedStatus(c, q)
			row.ID = key(q)
			rows = append(rows, row)
		}
	}
	return table[status]{rows}
}

func (all queueIndex) tree(namespaces ...string) []node {
	folders := make([]node, len(namespaces))
	for i, namespace := range namespaces {
		folders[i] = node{Title: namespace, Key: namespace, Folder: true, Children: []node{}}
		for _, q := range all[namespace] {
			folders[i].Children = append(folders[i].Children, node{Title: q.Name, Key: key(q)})
		}
	}
	return folders
}
