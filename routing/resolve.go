package routing

import (
	"context"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/cluster"
	"github.com/lyra-mq/lyra/routing/internal/handle"
)

// destination is where one copy of a put goes: to a mailbox that this agent
// serves, or, if that is nil, into the outbox for a mailbox of another agent's.
type destination struct {
	mailbox handle.Mailbox
	outbox  cluster.Route
}

func (d destination) viaOutbox() bool { return d.mailbox == nil }

func (d destination) name() string {
	if d.viaOutbox() {
		return d.outbox.Mailbox
	}
	return d.mailbox.Name()
}

// resolve appends the destinations of a put: one or more. It blocks while it
// asks the other agents for a mailbox that nobody is known to have.
func (r *Router) resolve(ctx context.Context, put Put, to []destination) ([]destination, error) {
	if m := r.mailboxes.ByName(put.Mailbox); m != nil {
		if to = append(to, destination{mailbox: m}); !put.Everywhere || isReplicated(m) {
			return to, nil
		}
	}
	var buffer [2]cluster.Route
	routes := r.holders(put.Mailbox, buffer[:0])
	if len(to)+len(routes) == 0 {
		if err := mailbox.CheckName(put.Mailbox); err != nil {
			return nil, err
		}
		if r.cluster != nil {
			routes = r.cluster.Search(put.Mailbox)
		}
		if m := r.replication.ByName(put.Mailbox); m != nil { // declared meanwhile
			return append(to, destination{mailbox: m}), nil
		}
	}
	if to = r.addRoutes(to, routes, put.Everywhere); len(to) > 0 {
		return to, nil
	}
	if !put.Create {
		return nil, r.missing(put.Mailbox)
	}
	m, _, err := r.declare(ctx, put.Mailbox, mailbox.Settings{}, nil)
	return append(to, destination{mailbox: m}), err
}

// subscribers appends the destinations of a publish.
func (r *Router) subscribers(topic string, everywhere bool, to []destination) []destination {
	// A conversion adds a replicated binding before it removes the other agent's, so they are read in the opposite order.
	var routes []cluster.Route
	var routeBuffer [2]cluster.Route
	if r.cluster != nil {
		routes = r.cluster.Subscribers(topic, routeBuffer[:0])
	}
	var buffer [4]handle.Mailbox
	for _, m := range r.mailboxes.Subscribers(topic, buffer[:0]) {
		to = append(to, destination{mailbox: m})
	}
	to, others := r.withoutReplicated(to, routes)
	return r.addRoutes(to, others, everywhere)
}

// withoutReplicated replaces the routes whose names have become replicated with
// the replicated mailboxes, each once. Their agents have bindings to hand over.
func (r *Router) withoutReplicated(to []destination, routes []cluster.Route) ([]destination, []cluster.Route) {
	others := routes[:0]
	var present map[string]bool // by name, since a local mailbox that was found a moment ago may have it
	for _, route := range routes {
		m := r.replication.ByName(route.Mailbox)
		if m == nil {
			others = append(others, route)
			continue
		}
		if present == nil {
			present = map[string]bool{}
			for _, d := range to {
				present[d.name()] = true
			}
		}
		if !present[route.Mailbox] {
			to, present[route.Mailbox] = append(to, destination{mailbox: m}), true
		}
	}
	return to, others
}

// addRoutes adds routes to the destinations that this agent serves: all of them,
// or else the best one for each name that has no destination yet.
func (r *Router) addRoutes(to []destination, routes []cluster.Route, all bool) []destination {
	served := len(to)
	if all || len(routes) == 0 || served+len(routes) == 1 { // In the last two cases, no name can come twice.
		for _, route := range routes {
			to = append(to, destination{outbox: route})
		}
		return to
	}
	indexes := make(map[string]int, served+len(routes))
	for i, d := range to {
		indexes[d.name()] = i
	}
	for _, route := range routes {
		if i, taken := indexes[route.Mailbox]; !taken {
			indexes[route.Mailbox], to = len(to), append(to, destination{outbox: route})
		} else if i >= served && route.Better(to[i].outbox, r.store.Identity()) {
			to[i].outbox = route
		}
	}
	return to
}
