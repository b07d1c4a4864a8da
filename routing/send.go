package routing

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/cluster"
)

// destination is a mailbox that gets a copy: a local one, or else a remote one.
type destination struct {
	local  *actors.Mailbox
	remote cluster.Route
}

func (d destination) name() string {
	if d.local != nil {
		return d.local.Name()
	}
	return d.remote.Mailbox
}

// resolve appends the destinations of a put: one or more. It blocks while it
// asks the other agents for a mailbox that nobody is known to have.
func (r *Router) resolve(put Put, to []destination) ([]destination, error) {
	if m := r.registry.Lookup(put.Mailbox); m != nil {
		if to = append(to, destination{local: m}); !put.Everywhere {
			return to, nil
		}
	}
	var room [2]cluster.Route
	routes := r.holders(put.Mailbox, room[:0])
	if len(to)+len(routes) == 0 {
		if err := mailbox.CheckName(put.Mailbox); err != nil {
			return nil, err
		}
		if r.cluster != nil {
			routes = r.cluster.Search(put.Mailbox)
		}
	}
	if to = r.addRoutes(to, routes, put.Everywhere); len(to) > 0 {
		return to, nil
	}
	if !put.Create {
		return nil, r.missing(put.Mailbox)
	}
	m, _, err := r.declare(put.Mailbox, mailbox.Settings{}, nil)
	return append(to, destination{local: m}), err
}

// subscribers appends the destinations of a publish.
func (r *Router) subscribers(topic string, everywhere bool, to []destination) []destination {
	var room [4]*actors.Mailbox
	for _, m := range r.bindings.match(topic, room[:0]) {
		to = append(to, destination{local: m})
	}
	if r.cluster == nil {
		return to
	}
	var routes [2]cluster.Route
	return r.addRoutes(to, r.cluster.Subscribers(topic, routes[:0]), everywhere)
}

// addRoutes adds all routes to the local destinations, or else the best one for
// each name that has none yet.
func (r *Router) addRoutes(to []destination, routes []cluster.Route, all bool) []destination {
	local := len(to)
	if all || len(routes) == 0 || local+len(routes) == 1 { // or no name can come twice
		for _, route := range routes {
			to = append(to, destination{remote: route})
		}
		return to
	}
	places := make(map[string]int, local+len(routes))
	for i, d := range to {
		places[d.name()] = i
	}
	for _, route := range routes {
		if i, taken := places[route.Mailbox]; !taken {
			places[route.Mailbox], to = len(to), append(to, destination{remote: route})
		} else if i >= local && route.Better(to[i].remote, r.store.Identity()) {
			to[i].remote = route
		}
	}
	return to
}

// deliver is a put that the agent itself makes: it checks no rights or limits,
// and leaves back-pressure to its caller. The messages are together only to save
// time, and go to another agent one by one. It declares the mailbox if no agent
// has it, and may block while it asks them.
func (r *Router) deliver(name string, batch actors.Put, done func(error)) {
	switch to, err := r.resolve(Put{Mailbox: name, Create: true}, nil); {
	case err != nil:
		done(err)
	case to[0].local != nil:
		to[0].local.Put(batch, func(_ []mailbox.ID, err error) { done(err) })
	default:
		r.cluster.Queue(to[0].remote, batch.Messages, func(_ []mailbox.ID, _ bool, err error) { done(err) })
	}
}

// send gives each destination its copy. It releases the charge once all are on
// this agent's disk, so a silent agent uses up nobody's window. Copies that are
// stored stay, though another is refused. With optional, a destination that has
// just gone is no error.
func (r *Router) send(to []destination, put actors.Put, c charge, optional bool, done func(Receipt, error)) {
	if len(to) == 1 && to[0].local != nil {
		to[0].local.Put(put, func(ids []mailbox.ID, err error) {
			c.release()
			done(Receipt{IDs: ids}, excuse(err, optional))
		})
		return
	}
	stored, copies := c.release, map[string]string(nil)
	if len(to) > 1 {
		put.Submitted = r.store.Gather(len(to))
		done = (&tally{missing: len(to), done: done}).add
		stored, copies = afterCalls(len(to), c.release), r.copiesOf(to)
	}
	for _, d := range to {
		if d.local != nil {
			d.local.Put(put, func(ids []mailbox.ID, err error) {
				stored()
				done(Receipt{IDs: ids}, excuse(err, optional))
			})
			continue
		}
		r.cluster.Put(d.remote, put, copies[d.name()], stored, func(ids []mailbox.ID, queued bool, err error) {
			done(Receipt{ids, queued}, excuse(err, optional))
		})
	}
}

func afterCalls(n int, f func()) func() {
	var calls atomic.Int64
	return func() {
		if calls.Add(1) == int64(n) {
			f()
		}
	}
}

// copiesOf lists, for each name that gets several copies, the agents that get one.
func (r *Router) copiesOf(to []destination) map[string]string {
	if !slices.ContainsFunc(to, func(d destination) bool { return d.local == nil }) {
		return nil
	}
	agents := map[string][]string{}
	for _, d := range to {
		agent := d.remote.Agent
		if d.local != nil {
			agent = r.store.Identity()
		}
		agents[d.name()] = append(agents[d.name()], agent)
	}
	copies := map[string]string{}
	for name, list := range agents {
		if len(list) > 1 {
			copies[name] = strings.Join(list, " ")
		}
	}
	return copies
}

func excuse(err error, optional bool) error {
	if optional && errors.Is(err, mailbox.ErrNoMailbox) {
		return nil
	}
	return err
}

// tally joins the outcomes of several puts: the first error, or the first IDs.
type tally struct {
	mu      sync.Mutex
	missing int
	receipt Receipt
	err     error
	done    func(Receipt, error)
}

func (t *tally) add(receipt Receipt, err error) {
	t.mu.Lock()
	if t.err == nil {
		t.err = err
	}
	if t.receipt.IDs == nil {
		t.receipt.IDs = receipt.IDs
	}
	t.receipt.Queued = t.receipt.Queued || receipt.Queued
	t.missing--
	last := t.missing == 0
	t.mu.Unlock()
	if last {
		t.done(t.receipt, t.err)
	}
}
