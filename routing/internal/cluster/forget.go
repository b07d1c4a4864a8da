package cluster

import (
	"context"
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
)

// forgottenPrefix and an identity are a key in the shared map. The value is the
// Boot of the last run that is forgotten, so the agent may come back.
const forgottenPrefix = "forgotten/"

// rerouteWait is how long Forget waits for this agent's outboxes to be dealt with.
const rerouteWait = 10 * time.Second

// Forget has every agent drop the agents of this name that are not alive.
func (c *Cluster) Forget(ctx context.Context, name string) error {
	named := func(who card) bool { return who.Name == name }
	absent := slices.DeleteFunc(c.directory.cards(false), func(who card) bool { return !named(who) })
	if len(absent) == 0 && (name == c.Name || slices.ContainsFunc(c.directory.cards(true), named)) {
		return mailbox.ErrInUse.With("agent %q is alive; stop it first", name)
	} else if len(absent) == 0 {
		return mailbox.ErrNotFound.With("there is no agent %.255q", name)
	}
	for _, who := range absent {
		err := c.Shared.Update(forgottenPrefix+who.Identity, func(json.RawMessage) (json.RawMessage, error) {
			return strconv.AppendInt(nil, who.Boot, 10), nil
		})
		if err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, rerouteWait)
	defer cancel()
	for slices.ContainsFunc(absent, c.remembers) && ctx.Err() == nil {
		time.Sleep(watchEvery / 10)
	}
	return c.Store.Sync(nil)
}

// remembers reports whether a run of an agent is still in the directory, or still has outboxes.
func (c *Cluster) remembers(who card) bool {
	if _, state := c.directory.reach(who.Identity); state != "" {
		return state != Alive
	}
	k := c.existingCourier(who.Identity)
	if k == nil {
		return false
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	return len(k.outboxes) > 0
}

func (c *Cluster) onForgotten(identity string, _ json.RawMessage) { c.post(forgotten(identity)) }

type forgotten string

// happen leaves an agent that is alive from here: only the other side of a
// partition has lost it.
func (identity forgotten) happen(r *router) {
	p := r.directory.peers[string(identity)]
	boot, err := strconv.ParseInt(string(r.Shared.Get(forgottenPrefix+string(identity))), 10, 64)
	if string(identity) == r.self.Identity && err == nil { // or it would be forgotten again at its next absence
		_ = r.Shared.Update(forgottenPrefix+r.self.Identity, func(json.RawMessage) (json.RawMessage, error) { return nil, nil })
	}
	if p == nil || p.state == Alive || err != nil || p.Boot > boot {
		return
	}
	r.Log.Info("agent forgotten", "name", p.Name, "address", p.Gossip)
	r.directory.forget(p)
	if k := r.existingCourier(p.Identity); k != nil {
		k.mu.Lock()
		defer k.mu.Unlock()
		for _, o := range k.outboxes {
			k.enqueue(o)
		}
		signal(k.wake)
	}
}

// reroute moves the batches of a forgotten agent's outbox to another holder of
// the mailbox that has no copy yet, or else to the undeliverable mailbox.
func (k *courier) reroute(o *outbox, batches []batch) {
	defer k.poke(o)
	for _, b := range batches {
		copies := strings.Fields(b.transit().Copies)
		put := actors.Put{Messages: b.messages(), SkipDuplicates: !b.transit().RefuseDuplicates, Replaces: b}
		var why error = mailbox.ErrNoMailbox.With("its agent was forgotten, and no other has %q without a copy", o.target)
		if m := k.Registry.Lookup(o.target); m != nil && !slices.Contains(copies, k.self.Identity) {
			why = k.move(o, b, func(done func([]mailbox.ID, error)) { m.Put(put, done) })
		} else if to, ok := k.bestRoute(o.target, copies); ok {
			why = k.move(o, b, func(done func([]mailbox.ID, error)) {
				k.Put(to, put, b.transit().Copies, func() {}, func(ids []mailbox.ID, _ bool, err error) { done(ids, err) })
			})
		}
		if why != nil && !k.giveUp(o, b, why) {
			return
		}
	}
}

func (c *Cluster) bestRoute(name string, except []string) (best Route, found bool) {
	for _, route := range c.Holders(name, nil) {
		if !slices.Contains(except, route.Agent) && (!found || route.Better(best, c.self.Identity)) {
			best, found = route, true
		}
	}
	return best, found
}

// messages returns copies, as they were before the outbox.
func (b batch) messages() []*mailbox.Message {
	messages := make([]*mailbox.Message, len(b))
	for i, d := range b {
		m := *d.Message
		m.Transit = nil
		messages[i] = &m
	}
	return messages
}

// move waits for a put that replaces an outbox's first batch, however long it
// takes: a move with an unknown outcome could be made twice.
func (k *courier) move(o *outbox, b batch, put func(done func([]mailbox.ID, error))) error {
	_, err := actors.Await(context.Background(), put)
	if err == nil {
		o.mailbox.RemoveThrough(b.last(), nil)
	}
	return err
}

// giveUp moves an outbox's first batch to the undeliverable mailbox, and reports
// whether it could. If not, as below the free-disk floor, the outbox waits.
func (k *courier) giveUp(o *outbox, b batch, why error) bool {
	letters := b.messages()
	for i, m := range letters {
		letters[i] = m.AsDeadLetter(o.target, b[i].ID, why.Error())
	}
	err := k.move(o, b, func(done func([]mailbox.ID, error)) {
		k.Registry.Lookup(mailbox.Undeliverable).Put(actors.Put{Messages: letters, Replaces: b}, done)
	})
	if err != nil {
		k.putOff(o)
		return false
	}
	k.nag.warn("messages for another agent were moved to "+mailbox.Undeliverable, "mailbox", o.target, "reason", why)
	return true
}
