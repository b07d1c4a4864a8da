package replication

import (
	"context"
	"fmt"
	"slices"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/replication/holder"
	"github.com/lyra-mq/lyra/routing/internal/replication/leader"
	"github.com/lyra-mq/lyra/routing/internal/shard"
)

// Recovery is the outcome of Recover.
type Recovery struct {
	// Shards counts those that had lost their majority, and Empty those of them of which no live agent had a copy.
	Shards, Empty int
	// Warning says what may be lost.
	Warning string
}

// Recover lets each shard that has lost its majority go on from the best copy on
// a live agent. Without acceptLoss it only says, in its error, what that may lose.
func (n *Node) Recover(ctx context.Context, acceptLoss bool) (Recovery, error) {
	if n.holder.Load() == nil {
		return Recovery{}, errNoHolders
	}
	// An agent that runs but has not been heard yet may have the majority, or the best copy.
	if !n.heardFromAll(ctx) {
		return Recovery{}, mailbox.ErrUnavailable.With("an agent that counts as alive does not answer; try again in a moment")
	}
	n.awaitSteppingDown(ctx)
	sv := n.survey()
	next, result := *sv.plan, Recovery{}
	if next.Recoveries++; next.Recoveries > leader.MaxGeneration {
		return result, mailbox.ErrLimit.With("these holders have been recovered %d times, and their IDs allow no more", leader.MaxGeneration)
	}
	for s := range store.Shard(store.Shards) {
		agent, best := sv.bestCopy(s)
		if sv.leaders[s].view != nil || best != nil && sv.hasMajority(best) {
			continue
		}
		if result.Shards++; best == nil {
			result.Empty++
			agent = sv.agents[0]
		}
		// One number for all, so that a shard's generation never repeats though a recovery is itself lost.
		next.Generations[s] = holder.Generation{Number: next.Recoveries, Seed: agent.member}
	}
	if result.Shards == 0 {
		return result, mailbox.ErrInUse.With("a majority of every shard's holders is alive, so there is nothing to recover")
	}
	result.Warning = fmt.Sprintf("%d of %d shards have lost their majority: puts that the surviving copy had not received are lost, and messages acked since may return",
		result.Shards, store.Shards)
	if result.Empty > 0 {
		result.Warning += fmt.Sprintf("; %d have no surviving copy, and lose all their mailboxes", result.Empty)
	}
	if !acceptLoss {
		return result, mailbox.ErrInvalid.With("%s; confirm with --accept-loss", result.Warning)
	}
	n.config.Log.Warn("recovering replicated mailboxes", "loss", result.Warning)
	if err := n.adopt(&next); err != nil {
		return result, err
	}
	return result, n.awaitPlan(ctx)
}

func (n *Node) heardFromAll(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, readyWithin)
	defer cancel()
	return n.waitUntil(ctx, func() bool {
		for _, a := range n.ableAgents() {
			if n.peers.get(a.Identity).live() == nil {
				return false
			}
		}
		return true
	})
}

// awaitSteppingDown waits for the leaders that seem to have lost their majorities. One
// that is still there afterwards has followers which this agent does not reach.
func (n *Node) awaitSteppingDown(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, 2*shard.StepDownWithin) // their ticks may be late
	defer cancel()
	n.waitUntil(ctx, func() bool {
		sv := n.survey()
		return !slices.ContainsFunc(sv.leaders[:], func(l leadership) bool { return l.view != nil && !sv.hasMajority(l.view) })
	})
}
