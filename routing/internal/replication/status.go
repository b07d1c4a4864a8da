package replication

import (
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/checked"
	"github.com/lyra-mq/lyra/routing/internal/replication/forward"
	"github.com/lyra-mq/lyra/routing/internal/replication/holder"
	"github.com/lyra-mq/lyra/routing/internal/replication/link"
)

const (
	// statusEvery is how often an agent sends its status though nothing has changed.
	statusEvery = 500 * time.Millisecond
	// statusGap is the least time between two statuses, so that many changes share one.
	statusGap = 10 * time.Millisecond
)

// status is what each agent tells all the others about itself.
type status struct {
	Plan []byte
	// Synced is holder.Counters.Synced, and Clock the agent's own.
	Synced uint64
	Clock  mailbox.Time
	// Attached says that it has a session with every shard's leader.
	Attached       bool
	Full, Stopping bool
	// Gateway says that it lists the replicated mailboxes for agents of an earlier release.
	Gateway bool
	Views   []holder.View

	// The receiver fills in the rest.
	member   uint64
	name     string
	plan     *plan
	received time.Time
	// data is the way to that agent's leaderships, or nil.
	data func() forward.Route
}

// copyOf returns the copy that an agent has as a member of a shard, or nil.
func (s *status) copyOf(of store.Shard) *holder.View {
	for i := range s.Views {
		if view := &s.Views[i]; view.Shard == of && !view.Stale {
			return view
		}
	}
	return nil
}

func (n *Node) ownStatus() *status {
	h := n.holder.Load()
	now, _ := n.config.Store.Now()
	return &status{
		Synced: n.counters.Synced.Load(), Clock: now, Attached: n.client.Attached(), Full: h.IsFull(), Stopping: n.stopping.Load(), Views: h.Views(),
		Gateway: n.gateway.open.Load(), member: n.self.Load().Member, name: n.config.Name, plan: n.plan.Load(), data: func() forward.Route { return n.local },
	}
}

func (n *Node) sendStatus() {
	own := n.ownStatus()
	own.Plan = encodeRow(own.plan)
	payload, err := msgpack.Marshal(own)
	if err != nil {
		panic(err) // plain data cannot fail
	}
	for _, p := range n.peers.all() {
		if r := p.control.up.Load(); r != nil && r.conn.Backlog() < 8*len(payload)+1<<20 {
			r.conn.Send(link.Status, payload)
		}
	}
}

func (n *Node) receiveStatus(from *peer, h *hello, payload []byte) (*status, error) {
	s := &status{member: h.At.Member, name: h.Name, received: time.Now()}
	s.data = func() forward.Route {
		if r := from.data.up.Load(); r != nil && r.member == s.member {
			return r
		}
		return nil
	}
	err := checked.Unmarshal(payload, s)
	if old := from.status.Load(); err == nil && old != nil && string(old.Plan) == string(s.Plan) {
		s.plan = old.plan
	} else if err == nil {
		if s.plan, err = parsePlan(s.Plan); err == nil {
			err = n.adopt(s.plan)
		}
	}
	if err != nil {
		return nil, err
	}
	from.advance(h.At, s.Synced)
	from.status.Store(s)
	n.holder.Load().Learn(s.Views, s.Clock)
	n.poke()
	return s, nil
}
