package replication

import (
	"slices"
	"time"

	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/cluster"
	"github.com/lyra-mq/lyra/routing/internal/replication/holder"
	"github.com/lyra-mq/lyra/routing/internal/shard"
)

// controller is the state of the loop that keeps links, sessions and shards as they should be.
type controller struct {
	*Node
	placer             placer
	statusAt, periodAt time.Time
	misplacedSince     [store.Shards]time.Time
	// marksAfter is the commit that must be synced before more marks are saved.
	marksAfter uint64
}

// run steps at the holder's ticks, because waking costs an idle agent more than all that it then does.
// Its own timer is for when the holder is held up, since requests must time out then too.
func (n *Node) run() {
	c := &controller{Node: n, placer: placer{replaceAfter: n.config.ReplaceAfter}}
	const overdueAfter = 2 * shard.TickEvery
	overdue := time.NewTimer(overdueAfter)
	defer overdue.Stop()
	for {
		c.step()
		overdue.Reset(overdueAfter)
		select {
		case <-overdue.C:
		case <-n.wake:
		case <-n.ctx.Done():
			return
		}
	}
}

func (c *controller) step() {
	sv, now := c.survey(), time.Now()
	for s, l := range sv.leaders {
		if l.view == nil {
			c.client.SetLeader(store.Shard(s), holder.Epoch{}, nil)
		} else {
			c.client.SetLeader(store.Shard(s), l.view.Epoch(), l.agent.data())
		}
	}
	c.connectAll(sv)
	c.startConversions()
	c.noteInformed()
	if since := now.Sub(c.statusAt); since >= statusEvery || since >= statusGap && c.announce.Load() {
		c.announce.Store(false)
		c.statusAt = now
		c.sendStatus()
	} else if c.announce.Load() {
		time.AfterFunc(statusGap-since, c.poke)
	}
	if now.Sub(c.periodAt) < shard.TickEvery/2 {
		return
	}
	c.periodAt = now
	c.client.Tick()
	c.keepMarks()
	c.place(sv, now)
	c.gateway.update(c.Node, sv)
}

// keepMarks saves marks at most once for each commit, or they would pile up in front of a disk that hangs.
func (c *controller) keepMarks() {
	if commits := c.config.Store.Commits(); commits >= c.marksAfter && c.saveMarks() {
		c.marksAfter = commits + 1
	}
}

// connectAll opens the links that are missing. Holders are dialled whatever
// memberlist thinks of them, which can take seconds to change its mind.
func (c *controller) connectAll(sv *survey) {
	for _, a := range c.network.Agents() {
		if !a.CanReplicate {
			continue
		}
		p := c.peers.get(a.Identity)
		s := p.status.Load()
		holds := slices.Contains(sv.plan.Holders, a.Name) || s != nil && len(s.Views) > 0 || sv.agents[0].sharesWith(a.Name)
		if a.State == cluster.Alive || holds || s != nil {
			c.connect(p, &p.control, controlLane)
		}
		if holds && (a.State == cluster.Alive || p.control.up.Load() != nil) {
			c.connect(p, &p.data, dataLane)
		}
	}
}

// sharesWith reports whether one of an agent's copies has a member of this name. That may be one which has been
// removed and has erased its own copy. Until the removal is applied here too, a majority may need it.
func (s *status) sharesWith(name string) bool {
	return slices.ContainsFunc(s.Views, func(view holder.View) bool {
		return slices.ContainsFunc(view.Status.Members, func(m shard.Member) bool { return m.Name == name })
	})
}

// place tells this agent's copies who their members should be, and gives up the leaderships that are better had elsewhere.
func (c *controller) place(sv *survey, now time.Time) {
	c.placer.observe(sv, now)
	var targets [store.Shards][]shard.Member
	own := sv.agents[0]
	for _, view := range own.Views {
		target := c.placer.target(sv, view.Shard, view.Status.Members, now)
		if targets[view.Shard] = target; view.Status.Leading {
			c.rebalance(sv, view, target, now)
		} else {
			c.misplacedSince[view.Shard] = time.Time{}
		}
	}
	c.holder.Load().SetTargets(targets)
}

// settleFor is how long a better leader must have been ready before a leadership moves only for balance.
const settleFor = 30 * time.Second

// rebalance hands a leadership over if this agent's disk is full. It also does so
// for balance, but only while no message is leased, since a failover can end leases.
func (c *controller) rebalance(sv *survey, view holder.View, target []shard.Member, now time.Time) {
	l, own, since := c.leaders[view.Shard].Load(), sv.agents[0], &c.misplacedSince[view.Shard]
	anyReady, firstReady := false, false
	for _, f := range view.Status.Followers {
		if a := sv.agent(f.ID); a != nil && f.CaughtUp && !f.Learner && !a.Full && !a.Stopping {
			anyReady, firstReady = true, firstReady || len(target) > 0 && target[0].ID == f.ID
		}
	}
	switch {
	case l == nil:
	case own.Full && anyReady:
		l.Retire()
	case !firstReady:
		*since = time.Time{}
	case since.IsZero():
		*since = now
	case now.Sub(*since) > settleFor:
		if *since = now; isQuiet(l) {
			l.Retire()
		}
	}
}
