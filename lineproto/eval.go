package lineproto

import (
	"net"
	"strconv"
	"strings"

	"github.com/lyra-mq/lyra/mailbox"
)

const workersExpression = "' '.join(config['workers'])"

// eval runs no code. It knows the expressions that MQKS's stats script sends,
// alone or in a list.
func (c *connection) eval(r request, answer *reply) error {
	if err := c.session.CheckAdmin("read the agent's figures"); err != nil {
		return err
	}
	code := r.data
	if strings.HasPrefix(code, "--worker=") {
		_, code, _ = strings.Cut(code, " ")
	}
	code = strings.TrimSpace(code)
	expressions := []string{code}
	isList := strings.HasPrefix(code, "[") && strings.HasSuffix(code, "]")
	if isList { // no expression that we know has a comma
		expressions = strings.Split(strings.TrimSuffix(strings.TrimSpace(code[1:len(code)-1]), ","), ",")
	}

	c.pipeline.Drain() // so that the figures include this connection's requests
	figures := c.server.figures()
	for i, expression := range expressions {
		expression = strings.TrimSpace(expression)
		switch n, known := figures[expression]; {
		case known:
			expressions[i] = strconv.Itoa(n)
		case expression == workersExpression:
			host, port, _ := net.SplitHostPort(c.conn.LocalAddr().String())
			if expressions[i] = host + ":0:" + port; isList {
				expressions[i] = "'" + expressions[i] + "'"
			}
		case code == "[]":
		default:
			return malformed("unknown-expression", "_eval runs no code, and does not know %.100q", expression)
		}
	}
	if isList {
		answer.say("[" + strings.Join(expressions, ", ") + "]")
	} else {
		answer.say(expressions[0])
	}
	return nil
}

func (s *Server) figures() map[string]int {
	agent := s.router.Figures()
	var queues, toDelete, used, ready, unacked, consumers int
	for _, m := range agent.Mailboxes {
		if mailbox.IsSystem(m.Name) {
			continue
		}
		queues++
		ready, unacked = ready+m.Ready, unacked+m.Leased
		if m.Settings.DeleteWhenUnused != nil {
			toDelete++
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	var consuming, unwritten int
	for c := range s.connections {
		n := c.consumerCount()
		consumers, consuming, unwritten = consumers+n, consuming+min(n, 1), unwritten+c.out.unwritten()
	}
	used = len(s.consumers)
	return map[string]int{
		"WORKERS":            1,
		"state.published":    int(s.published.Load()),
		"state.queued":       int(agent.Totals.Puts),
		"state.consumed":     int(agent.Totals.Takes),
		"state.commands_put": int(agent.Sent),
		"state.commands_got": int(agent.Received),

		"len(state.queues)":                       queues,
		"len(state.queues_to_delete_when_unused)": toDelete,
		"len(state.queues_by_events)":             agent.Topics,
		"len(state.events_by_queues)":             agent.BoundMailboxes,
		"len(state.queues_by_consumer_ids)":       consumers,
		"len(state.socks_by_clients)":             len(s.connections),
		"len(state.consumer_ids_by_clients)":      consuming,

		"len([u for u in state.queues_used.itervalues() if u.is_set()])":     used,
		"sum(q.qsize() for q in state.queues.itervalues())":                  ready,
		"sum(len(ms) for ms in state.messages_by_consumer_ids.itervalues())": unacked,
		"sum(c.qsize() for c in state.commands_to_workers.itervalues())":     agent.Outgoing,
		"sum(q.qsize() for q in state.responses_by_clients.itervalues())":    unwritten,
		"sum(len(cs) for cs in state.consumers_by_queues.itervalues())":      consumers,
		"len(set(state.clients_by_consumer_ids.itervalues()))":               consuming,
	}
}
