package routing

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/backpressure"
	"github.com/lyra-mq/lyra/routing/internal/countdown"
)

// addressing is how a put's destinations were chosen.
type addressing bool

const (
	direct    addressing = false // by the mailbox's name
	published addressing = true  // by a topic
)

// outcome returns what the producer is told of one destination. For a publish,
// a subscriber that has just gone is no error.
func (how addressing) outcome(ids []mailbox.ID, queued bool, err error) (Receipt, error) {
	receipt := Receipt{IDs: ids, Queued: queued}
	if how == direct {
		return receipt, err
	}
	if errors.Is(err, mailbox.ErrNoMailbox) {
		return receipt, nil
	}
	for _, id := range ids {
		if id != (mailbox.ID{}) { // or dedup left it out
			receipt.Copies++
		}
	}
	return receipt, err
}

// send gives each destination its copy. A copy for another agent holds the charge
// only until it is in the outbox, so a silent agent uses up nobody's window. Copies
// that are stored stay, though another is refused.
func (r *Router) send(to []destination, put actors.Put, charge backpressure.Charge, how addressing, done func(Receipt, error)) {
	if len(to) == 1 && !to[0].viaOutbox() {
		to[0].mailbox.Put(put, func(ids []mailbox.ID, err error) {
			charge.Release()
			done(how.outcome(ids, false, err))
		})
		return
	}
	stored, report, copies := charge.Release, done, map[string]string(nil)
	if len(to) > 1 {
		put.Submitted = r.store.Gather(len(to))
		stored, report, copies = countdown.New(len(to), charge.Release), joinReceipts(len(to), done), r.copiesOf(to)
	}
	for _, d := range to {
		if d.viaOutbox() {
			r.cluster.Put(d.outbox, put, copies[d.name()], stored, func(ids []mailbox.ID, queued bool, err error) {
				report(how.outcome(ids, queued, err))
			})
			continue
		}
		d.mailbox.Put(put, func(ids []mailbox.ID, err error) {
			stored()
			report(how.outcome(ids, false, err))
		})
	}
}

// deliver is a put that the agent itself makes: it checks no rights or limits,
// and leaves back-pressure to its caller. The messages are together only to save
// time, and go to another agent one by one. It declares the mailbox if no agent
// has it, and may block while it asks them.
func (r *Router) deliver(name string, batch actors.Put, done func(error)) {
	switch to, err := r.resolve(context.Background(), Put{Mailbox: name, Create: true}, nil); {
	case err != nil:
		done(err)
	case to[0].viaOutbox():
		r.cluster.Queue(to[0].outbox, batch.Messages, func(_ []mailbox.ID, _ bool, err error) { done(err) })
	default:
		to[0].mailbox.Put(batch, func(_ []mailbox.ID, err error) { done(err) })
	}
}

// copiesOf lists, for each name that gets several copies, the agents that get one.
func (r *Router) copiesOf(to []destination) map[string]string {
	if !slices.ContainsFunc(to, destination.viaOutbox) {
		return nil
	}
	agents := map[string][]string{}
	for _, d := range to {
		agent := r.store.Identity()
		if d.viaOutbox() {
			agent = d.outbox.Agent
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

// joinReceipts returns a function that takes the outcomes of n puts. After the
// last, done gets the first error, the first IDs and the sum of the copies.
func joinReceipts(n int, done func(Receipt, error)) func(Receipt, error) {
	var all struct {
		sync.Mutex
		Receipt
		err error
	}
	reported := countdown.New(n, func() { done(all.Receipt, all.err) })
	return func(receipt Receipt, err error) {
		all.Lock()
		if all.err == nil {
			all.err = err
		}
		if all.IDs == nil {
			all.IDs = receipt.IDs
		}
		all.Queued = all.Queued || receipt.Queued
		all.Copies += receipt.Copies
		all.Unlock()
		reported()
	}
}
