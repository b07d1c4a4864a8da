package outbox

import (
	"context"
	"slices"
	"strings"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/cluster/directory"
)

// reroute moves the batches of a forgotten agent's outbox to another holder of
// the mailbox that has no copy yet, or else to the undeliverable mailbox.
func (k *courier) reroute(o *outbox, batches []batch) {
	defer k.schedule(o)
	for _, b := range batches {
		copies := strings.Fields(b.transit().Copies)
		put := putOf(b.messages(), b.transit())
		put.Replaces = b
		var why error = mailbox.ErrNoMailbox.With("its agent was forgotten, and no other has %q without a copy", o.target)
		if m := k.Find(o.target); m != nil && !slices.Contains(copies, k.Node.Self().Identity) {
			why = k.move(o, b, func(done func([]mailbox.ID, error)) { m.Put(put, done) })
		} else if to, ok := k.bestRoute(o.target, append(copies, k.agent)); ok {
			why = k.move(o, b, func(done func([]mailbox.ID, error)) {
				k.Put(to, put, b.transit().Copies, func() {}, func(ids []mailbox.ID, _ bool, err error) { done(ids, err) })
			})
		}
		if why != nil && !k.moveToUndeliverable(o, b, why) {
			return
		}
	}
}

func (s *Set) bestRoute(name string, except []string) (best directory.Route, found bool) {
	for _, route := range s.Directory.Holders(name, nil) {
		if !slices.Contains(except, route.Agent) && (!found || route.Better(best, s.Node.Self().Identity)) {
			best, found = route, true
		}
	}
	return best, found
}

// move waits for a put that replaces an outbox's first batch, however long it
// takes: a move with an unknown outcome could be made twice.
func (k *courier) move(o *outbox, b batch, put func(done func([]mailbox.ID, error))) error {
	if err := k.endStream(o, b); err != nil {
		return err
	}
	_, err := actors.Await(context.Background(), put)
	if err == nil {
		o.mailbox.RemoveThrough(b.last(), nil)
	}
	return err
}

// moveToUndeliverable moves an outbox's first batch to the undeliverable mailbox, and reports
// whether it could. If not, as below the free-disk floor, the outbox waits.
func (k *courier) moveToUndeliverable(o *outbox, b batch, why error) bool {
	letters := b.messages()
	for i, m := range letters {
		letters[i] = m.AsDeadLetter(o.target, b[i].ID, why.Error())
	}
	err := k.move(o, b, func(done func([]mailbox.ID, error)) {
		k.Registry.Lookup(mailbox.Undeliverable).Put(actors.Put{Messages: letters, Replaces: b}, done)
	})
	if err != nil {
		k.retryLater(o, err)
		return false
	}
	k.warnings.Warn("messages for another agent were moved to "+mailbox.Undeliverable, "mailbox", o.target, "reason", why)
	return true
}
