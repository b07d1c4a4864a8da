package replication

import (
	"slices"
	"time"

	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/shard"
)

// placer decides who the members of each shard should be.
type placer struct {
	replaceAfter time.Duration
	// ranks has the holders of plan in each shard's order.
	plan  *plan
	ranks [store.Shards][]string
	// lastAlive is when each holder was last seen, or else first looked for.
	lastAlive map[string]time.Time
}

// observe takes in a new plan, and notes who is alive.
func (p *placer) observe(sv *survey, now time.Time) {
	if p.plan != sv.plan {
		p.plan = sv.plan
		for s := range p.ranks {
			p.ranks[s] = rank(store.Shard(s), p.plan.Holders)
		}
	}
	if p.lastAlive == nil {
		p.lastAlive = map[string]time.Time{}
	}
	for _, name := range p.plan.Holders {
		if _, alive := sv.named(name, nil); alive || p.lastAlive[name].IsZero() {
			p.lastAlive[name] = now
		}
	}
}

// target returns who should hold a shard that has these members, best leader first.
// A live agent takes the place of a member of its name. A dead holder keeps its
// place for replaceAfter, and beyond that for as long as no other can take it.
func (p *placer) target(sv *survey, s store.Shard, members []shard.Member, now time.Time) (target []shard.Member) {
	voter := func(name string) int {
		return slices.IndexFunc(members, func(m shard.Member) bool { return m.Name == name && !m.Learner })
	}
	var overdue []shard.Member
	for _, name := range p.ranks[s] {
		switch m, alive := sv.named(name, members); {
		case alive:
			target = append(target, m)
		case voter(name) < 0:
		case now.Sub(p.lastAlive[name]) < p.replaceAfter:
			target = append(target, members[voter(name)])
		default:
			overdue = append(overdue, members[voter(name)])
		}
	}
	target = append(target, overdue...)
	// Until enough of a new plan's holders are there, the old ones keep their copies.
	for _, m := range members {
		if !m.Learner && !slices.ContainsFunc(target, func(t shard.Member) bool { return t.Name == m.Name }) {
			target = append(target, m)
		}
	}
	return target[:min(len(target), p.plan.copies())]
}
