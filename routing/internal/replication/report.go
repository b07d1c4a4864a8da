package replication

import (
	"slices"
	"time"

	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/cluster"
	"github.com/lyra-mq/lyra/routing/internal/replication/holder"
	"github.com/lyra-mq/lyra/routing/internal/shard"
)

// Report describes the holders and their copies, as this agent sees them.
type Report struct {
	// Healthy is true only while every shard has all its copies where they belong, on live agents, and caught up.
	Healthy bool
	// Agents and Mailboxes are what was last set.
	Agents, Mailboxes []string
	// Holders has the Agents, and then any others that still have copies.
	Holders []Holder
	// Shards is 0 until there are holders.
	Shards, ShardsWithoutLeader int
	// CopiesMissing counts, over all shards, the copies that are not on a live agent or not caught up.
	CopiesMissing int

	// These count what this agent has done since it started.
	Elections, SnapshotBytesSent, SnapshotBytesReceived uint64
}

// Holder is one agent's share.
type Holder struct {
	Name string
	// State is "alive", "dead", "left", or "unknown" if no agent has the name.
	State string
	// Copies and Leaders count shards.
	Copies, Leaders int
	// Lag counts the committed entries that it is not known to have.
	Lag uint64
}

// Report takes no time to speak of, and asks nobody.
func (n *Node) Report() Report {
	r := Report{
		Elections:         n.counters.Elections.Load(),
		SnapshotBytesSent: n.counters.SnapshotBytesSent.Load(), SnapshotBytesReceived: n.counters.SnapshotBytesRead.Load(),
	}
	if n.holder.Load() == nil {
		return r
	}
	sv := n.survey()
	r.Agents, r.Mailboxes, r.Shards = slices.Clone(sv.plan.Holders), slices.Clone(sv.plan.Patterns), store.Shards
	share := func(name string) *Holder {
		i := slices.IndexFunc(r.Holders, func(h Holder) bool { return h.Name == name })
		if i < 0 {
			i, r.Holders = len(r.Holders), append(r.Holders, Holder{Name: name, State: n.stateOf(sv, name)})
		}
		return &r.Holders[i]
	}
	for _, name := range r.Agents {
		share(name)
	}
	places, now, settled := placer{replaceAfter: n.config.ReplaceAfter}, time.Now(), true
	places.observe(sv, now)
	for s := range store.Shard(store.Shards) {
		l := sv.leaders[s]
		if l.view == nil {
			r.ShardsWithoutLeader++
		} else {
			share(l.agent.name).Leaders++
			for _, f := range l.view.Status.Followers {
				share(f.Name).Lag += f.Lag
			}
		}
		members, good := sv.copiesOf(s)
		for _, m := range members {
			share(m.Name).Copies++
		}
		r.CopiesMissing += max(sv.plan.copies()-good, 0)
		settled = settled && isSettled(members, places.target(sv, s, members, now), r.Agents)
	}
	r.Healthy = settled && r.CopiesMissing == 0 && r.ShardsWithoutLeader == 0 && n.client.Attached()
	return r
}

// copiesOf returns a shard's members, and how many are voters that are alive and, if there is a leader to say so, caught up.
func (sv *survey) copiesOf(s store.Shard) (members []shard.Member, good int) {
	view := sv.leaders[s].view
	if view == nil {
		if _, view = sv.bestCopy(s); view == nil {
			return nil, 0
		}
	}
	for _, m := range view.Status.Members {
		behind := slices.ContainsFunc(view.Status.Followers, func(f shard.Follower) bool { return f.ID == m.ID && !f.CaughtUp })
		if a := sv.agent(m.ID); a != nil && !m.Learner && !behind && !a.Stopping && a.agreesOn(view) {
			good++
		}
	}
	return view.Status.Members, good
}

// agreesOn reports whether an agent has a copy with the same members as another's.
// Until it has, it would count the wrong majority if it had to stand for election.
func (s *status) agreesOn(other *holder.View) bool {
	own := s.copyOf(other.Shard)
	return own != nil && slices.Equal(own.Status.Members, other.Status.Members)
}

// isSettled reports whether a shard's members are its target, and all of them holders.
func isSettled(members, target []shard.Member, holders []string) bool {
	return len(members) == len(target) && !slices.ContainsFunc(members, func(m shard.Member) bool {
		return !slices.Contains(target, m) || !slices.Contains(holders, m.Name)
	})
}

// stateOf trusts this agent's own links over memberlist, which is slower to see a death.
func (n *Node) stateOf(sv *survey, name string) string {
	if _, alive := sv.named(name, nil); alive {
		return string(cluster.Alive)
	}
	state := "unknown"
	for _, a := range n.network.Agents() {
		if a.Name == name && a.State == cluster.Left {
			state = string(cluster.Left)
		} else if a.Name == name {
			return string(cluster.Dead)
		}
	}
	return state
}
