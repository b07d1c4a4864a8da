package replication

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/cluster"
	"github.com/lyra-mq/lyra/routing/internal/replication/link"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
	"github.com/lyra-mq/lyra/routing/internal/shard"
)

const (
	maxHolders  = 64
	maxPatterns = 100
	// readyWithin is how long a change of plan waits until every live agent can use it.
	readyWithin = 15 * time.Second
	// answerWithin is how long the first plan waits for an agent to answer. One that is starting is listed as alive before it does.
	answerWithin = 3 * time.Second
	askEvery     = 100 * time.Millisecond
)

// wish is a request for holders.
type wish struct{ Holders, Patterns []string }

func (w wish) check() error {
	switch n := len(w.Holders); {
	case n == 0 || n == 2:
		return mailbox.ErrInvalid.With("agents: name three or more holders, or one; two copies could not outlive either of them")
	case n > maxHolders:
		return mailbox.ErrInvalid.With("agents: name at most %d holders", maxHolders)
	case len(w.Patterns) > maxPatterns:
		return mailbox.ErrInvalid.With("mailboxes: give at most %d patterns", maxPatterns)
	}
	for i, name := range w.Holders {
		if slices.Contains(w.Holders[:i], name) {
			return mailbox.ErrInvalid.With("agents: %.255q is named twice", name)
		}
	}
	for _, pattern := range w.Patterns {
		if err := mailbox.CheckWord("a pattern of mailboxes", pattern); err != nil {
			return err
		}
	}
	return nil
}

// SetHolders names the holders, and the patterns of new mailboxes that are to be
// replicated. It returns once a declare will work on every live agent. The copies move afterwards.
func (n *Node) SetHolders(ctx context.Context, holders, patterns []string) error {
	w := wish{slices.Clone(holders), slices.Clone(patterns)}
	if err := w.check(); err != nil {
		return err
	}
	if n.plan.Load() == nil {
		if err := n.askUntilAnswered(ctx, w); err != nil {
			return err
		}
	}
	if err := n.change(w); err != nil { // which changes nothing if the wish has just founded the plan
		return err
	}
	return n.awaitPlan(ctx)
}

// checkHolders reports why an agent that is to become a holder cannot. Those that are holders already may be away.
func (n *Node) checkHolders(names, already []string) error {
	agents := n.network.Agents()
	for _, name := range names {
		alive, unable, known := 0, false, name == n.config.Name
		if known {
			alive++
		}
		for _, a := range agents {
			if known = known || a.Name == name; a.Name == name && a.State == cluster.Alive {
				alive, unable = alive+1, unable || !a.CanReplicate
			}
		}
		switch {
		case slices.Contains(already, name):
		case !known:
			return mailbox.ErrInvalid.With("agents: there is no agent %.255q; lyra agents lists them", name)
		case alive == 0:
			return mailbox.ErrInvalid.With("agents: %q is not alive; start it first", name)
		case alive > 1:
			return mailbox.ErrInvalid.With("agents: %d live agents are called %q; give each its own -name", alive, name)
		case unable:
			return mailbox.ErrInvalid.With("agents: %q runs a release that cannot hold copies; upgrade it first", name)
		}
	}
	return nil
}

// askUntilAnswered repeats askToFound while an agent is unavailable, for up to answerWithin.
func (n *Node) askUntilAnswered(ctx context.Context, w wish) error {
	for began := time.Now(); ; {
		err := n.askToFound(ctx, w)
		if !errors.Is(err, mailbox.ErrUnavailable) || ctx.Err() != nil || time.Since(began) > answerWithin || !n.sleep(askEvery) {
			return err
		}
	}
}

// askToFound has the first plan made by the live agent with the lowest identity,
// so that two requests at once through different agents cannot found two sets.
func (n *Node) askToFound(ctx context.Context, w wish) error {
	if err := n.checkHolders(w.Holders, nil); err != nil {
		return err
	}
	founder := n.config.Store.Identity()
	for _, a := range n.ableAgents() {
		founder = min(founder, a.Identity)
	}
	if founder == n.config.Store.Identity() {
		return n.found(ctx, w)
	}
	conn, _, err := n.dial(ctx, n.peers.get(founder), hello{Lane: foundingLane, Found: &w})
	if err != nil {
		return errUnreachable(err)
	}
	defer n.peers.track(conn)()
	outcome, err := link.ReadValue[foundingOutcome](conn, link.Outcome)
	if err != nil {
		return errUnreachable(err)
	} else if outcome.Error != nil {
		return outcome.Error.Err()
	}
	p, err := parsePlan(outcome.Plan)
	if err != nil {
		return err
	}
	return n.adopt(p)
}

func errUnreachable(err error) error {
	return mailbox.ErrUnavailable.With("naming the first holders needs every live agent to answer: %v", err)
}

type foundingOutcome struct {
	Plan  []byte
	Error *protocol.Failure
}

func (n *Node) serveFounding(conn *link.Conn, w wish) {
	err := w.check()
	if err == nil {
		err = n.found(n.ctx, w)
	}
	outcome := foundingOutcome{Error: protocol.FailureOf(err)}
	if err == nil {
		outcome.Plan = encodeRow(n.plan.Load())
	}
	link.SendValue(conn, link.Outcome, &outcome)
}

// found makes the first plan, unless some agent turns out to have one.
func (n *Node) found(ctx context.Context, w wish) error {
	n.founding.Lock()
	defer n.founding.Unlock()
	members := []shard.Member{n.member()}
	for _, answer := range n.greetAll(ctx, &w) {
		members = append(members, shard.Member{ID: answer.At.Member, Name: answer.Name})
	}
	if n.plan.Load() != nil {
		return nil
	}
	p := &plan{Set: rand.Uint64(), Version: 1, Holders: w.Holders, Patterns: w.Patterns}
	for _, name := range w.Holders {
		i := slices.IndexFunc(members, func(m shard.Member) bool { return m.Name == name })
		if i < 0 {
			return mailbox.ErrUnavailable.With("agent %q does not answer on its peer port", name)
		}
		p.Founders = append(p.Founders, members[i])
	}
	if err := n.adopt(p); !errors.Is(err, errOtherSet) {
		return err
	}
	return nil // another plan came first, and the wish becomes a change of that
}

// change commits a new version of the plan to the first shard, whose log orders the versions.
func (n *Node) change(w wish) error {
	for stored := []byte(nil); ; {
		next := *n.plan.Load()
		if err := n.checkHolders(w.Holders, next.Holders); err != nil {
			return err
		}
		if !slices.Equal(next.Holders, w.Holders) || !slices.Equal(next.Patterns, w.Patterns) {
			next.Version, next.Holders, next.Patterns = next.Version+1, w.Holders, w.Patterns
		}
		encoded := encodeRow(&next)
		now, err := n.client.SwapPlan(stored, encoded)
		if err != nil {
			return err
		}
		stored = now
		if p, err := parsePlan(stored); err == nil { // a recovery may have left the shard without one
			if err := n.adopt(p); err != nil || slices.Equal(stored, encoded) {
				return err
			}
		}
	}
}

// awaitPlan waits until every live agent has this agent's plan, and a session with every shard's leader.
func (n *Node) awaitPlan(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, readyWithin)
	defer cancel()
	p, late := n.plan.Load(), ""
	ready := func() bool {
		for _, a := range n.ableAgents() {
			if s := n.peers.get(a.Identity).live(); s == nil || !s.Attached || p.after(s.plan) {
				late = a.Name
				return false
			}
		}
		late = n.config.Name
		return n.client.Attached()
	}
	if !n.waitUntil(ctx, ready) {
		return mailbox.ErrUnavailable.With("the change is made, but agent %q does not reach the leader of every shard yet; see lyra replicas", late)
	}
	return nil
}
