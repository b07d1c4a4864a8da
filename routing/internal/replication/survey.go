package replication

import (
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/replication/holder"
	"github.com/lyra-mq/lyra/routing/internal/shard"
)

// survey is what this agent knows of the live agents at one moment, itself included.
type survey struct {
	plan   *plan
	agents []*status
	// leaders has, for each shard, the latest leadership that any of them claims.
	leaders [store.Shards]leadership
}

// leadership is zero if there is none.
type leadership struct {
	agent *status
	view  *holder.View
}

func (n *Node) survey() *survey {
	own := n.ownStatus()
	agents := []*status{own}
	for _, p := range n.peers.all() {
		if s := p.live(); s != nil {
			agents = append(agents, s)
		}
	}
	return newSurvey(own.plan, agents)
}

// newSurvey finds the leaders among agents, of which the first is this one.
func newSurvey(p *plan, agents []*status) *survey {
	sv := &survey{plan: p, agents: agents}
	for _, agent := range sv.agents {
		for i := range agent.Views {
			view := &agent.Views[i]
			if view.Shard >= store.Shards || !view.Status.Leading || !sv.plan.includes(view) {
				continue
			}
			if best := &sv.leaders[view.Shard]; best.view == nil || view.Epoch().After(best.view.Epoch()) {
				*best = leadership{agent, view}
			}
		}
	}
	return sv
}

// agent returns the live agent that has a member ID, or nil.
func (sv *survey) agent(member uint64) *status {
	for _, a := range sv.agents {
		if a.member == member {
			return a
		}
	}
	return nil
}

// named returns the live agent of a name as a member. Of two with one name, one that is among members wins.
func (sv *survey) named(name string, members []shard.Member) (found shard.Member, alive bool) {
	for _, a := range sv.agents {
		if _, isMember := (shard.State{Members: members}).Member(a.member); a.name == name && (isMember || !alive) {
			found, alive = shard.Member{ID: a.member, Name: name}, true
		}
	}
	return found, alive
}

// bestCopy returns the copy of a shard whose log is the most recent, and the agent that has it.
func (sv *survey) bestCopy(s store.Shard) (agent *status, best *holder.View) {
	for _, a := range sv.agents {
		for i, view := range a.Views {
			if view.Shard == s && (best == nil || view.Generation > best.Generation ||
				view.Generation == best.Generation && view.Status.Last.After(best.Status.Last)) {
				agent, best = a, &a.Views[i]
			}
		}
	}
	return agent, best
}

// hasMajority reports whether most of the voters that a copy knows of are alive, with copies of their own.
// One that has been removed and has erased its copy elects nobody who has missed that.
func (sv *survey) hasMajority(view *holder.View) bool {
	return sv.plan.includes(view) && sv.mostVoters(view, func(a *status) bool { return a.copyOf(view.Shard) != nil })
}

// mostVoters reports whether most of the voters that a copy knows of are alive, and meet a condition.
func (sv *survey) mostVoters(view *holder.View, condition func(*status) bool) bool {
	voters, count := view.Status.Voters(), 0
	for _, m := range voters {
		if a := sv.agent(m.ID); a != nil && condition(a) {
			count++
		}
	}
	return count > len(voters)/2
}
