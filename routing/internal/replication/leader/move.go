package leader

import (
	"errors"
	"sync"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
)

// moves is the claimed messages that are being moved to other mailboxes. The write that
// stores a copy deletes its original from the disk, but not from its mailbox's memory.
// So a request that would end the claim waits here, or the original could be delivered as well.
type moves struct {
	mu      sync.Mutex
	running map[mailbox.ID][]func()
}

// begin reports whether a message's move may start. If one is running, it has again called after that.
func (ms *moves) begin(id mailbox.ID, again func()) bool {
	ms.mu.Lock()
	defer ms.mu.Unlock()
	if waiting, running := ms.running[id]; running {
		ms.running[id] = append(waiting, again)
		return false
	}
	if ms.running == nil {
		ms.running = map[mailbox.ID][]func(){}
	}
	ms.running[id] = nil
	return true
}

func (ms *moves) end(id mailbox.ID) {
	ms.mu.Lock()
	waiting := ms.running[id]
	delete(ms.running, id)
	ms.mu.Unlock()
	for _, then := range waiting {
		then()
	}
}

// after calls then once a message is not being moved, and lets no move of it begin during the call.
func (ms *moves) after(id mailbox.ID, then func()) {
	if ms.begin(id, func() { ms.after(id, then) }) {
		then()
		ms.end(id)
	}
}

// move first takes the claim for a holder of its own, so that the end of a session or of the
// asker's holder cannot free the message. After a failover that is a new claim, which fails if
// the message has been moved already, or given to someone else. move removes the original
// itself, since the agent that asked may die before it acks.
func (s *session) move(m *actors.Mailbox, request *protocol.Request) {
	args, moves := request.Args, &s.leader.moves
	if len(args.Messages) == 0 || len(args.Deliveries) != 1 || args.Deliveries[0].Message == nil || args.Deliveries[0].ID.Number() != m.Number() {
		s.done(request)(errIncomplete)
		return
	}
	old := args.Deliveries[0]
	if !moves.begin(old.ID, func() { s.move(m, request) }) {
		return
	}
	holder := s.leader.registry.NewHolder()
	done := func(err error) {
		if err != nil {
			m.Release(holder, nil)
		}
		moves.end(old.ID)
		s.done(request)(err)
	}
	stored := func(err error) {
		if err == nil {
			m.Settle(mailbox.Settlement{ID: old.ID, Verb: mailbox.Remove}, nil)
		}
		done(err)
	}
	m.Reclaim(holder, old, func(err error) {
		put := actors.Put{Messages: args.Messages, Replaces: args.Deliveries}
		switch target := s.leader.registry.Lookup(args.Name); {
		case request.Resent && errors.Is(err, mailbox.ErrNoMessage):
			done(nil)
		case err != nil:
			done(err)
		case target != nil:
			target.Put(put, func(_ []mailbox.ID, err error) { stored(err) })
		default:
			s.leader.transfer.Deliver(args.Name, put, stored)
		}
	})
}
