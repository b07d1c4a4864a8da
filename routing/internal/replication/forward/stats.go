package forward

import (
	"context"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
)

// statsInFlight bounds the requests of one call of StatsOf that have no answer yet.
const statsInFlight = 1024

// StatsOf fills in the figures of many replicated mailboxes, whose Names are set,
// without waiting for each in turn. It leaves those whose shard has no leader as they are.
func (c *Client) StatsOf(ctx context.Context, all []*actors.Stats) {
	type answer struct{ target, stats *actors.Stats }
	answers, waiting := make(chan answer, statsInFlight), 0
	collect := func(leaving int) bool {
		for ; waiting > leaving; waiting-- {
			select {
			case a := <-answers:
				if a.stats != nil {
					*a.target = *a.stats
				}
			case <-ctx.Done():
				return false
			}
		}
		return true
	}
	for _, target := range all {
		m := c.ByName(target.Name)
		if m == nil || !m.session.isAttached() {
			continue
		}
		if !collect(statsInFlight - 1) {
			return
		}
		waiting++
		m.session.start(m.request(protocol.Stats, nil), false, func(reply *protocol.Reply) {
			a := answer{target: target}
			if reply.Results != nil {
				a.stats = reply.Results.Stats
			}
			answers <- a
		})
	}
	collect(0)
}
