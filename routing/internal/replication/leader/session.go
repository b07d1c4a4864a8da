package leader

import (
	"context"
	"sync"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
)

// session is one agent's use of one leadership. The leases that it holds end with it.
type session struct {
	leader *Leader
	client Client
	id     uint64
	run    uint64
	ctx    context.Context
	cancel context.CancelFunc

	mu        sync.Mutex
	calls     map[uint64]*call     // the takes and peeks that are running, by request number
	consumers map[uint64]*consumer // by request number
	holders   map[heldIn]mailbox.Holder
	// replies wait here until it is certain that this agent still leads.
	replies   []*protocol.Reply
	confirmed int  // how many of them are
	sending   bool // someone is emptying replies, or waits for the majority's word
	ended     bool
	// idle is signalled when calls becomes empty, and when the replies are all sent.
	idle sync.Cond
}

// heldIn is the other agent's name for a holder, and a mailbox in which it may have leases.
type heldIn struct {
	holder  mailbox.Holder
	mailbox *actors.Mailbox
}

func newSession(l *Leader, client Client, attach *protocol.Request) *session {
	s := &session{
		leader: l, client: client, id: attach.Session, run: attach.Args.Run,
		calls: map[uint64]*call{}, consumers: map[uint64]*consumer{}, holders: map[heldIn]mailbox.Holder{},
	}
	s.idle.L = &s.mu
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s
}

// answer replies to a request with its outcome. A failure that comes of the
// leadership's end is not passed on, so that the agent asks the next leader.
func (s *session) answer(request *protocol.Request, reply protocol.Reply, err error) {
	if request.Number == 0 || err != nil && mailbox.CodeOf(err) == mailbox.ErrUnavailable && s.isOver() {
		return
	}
	reply.Number, reply.Error = request.Number, protocol.FailureOf(err)
	s.send(&reply)
}

func (s *session) isOver() bool {
	select {
	case <-s.leader.log.Done():
		return true
	default:
		return s.ctx.Err() != nil || s.leader.isEnding()
	}
}

// done returns a function that answers a request that has no result.
func (s *session) done(request *protocol.Request) func(error) {
	return func(err error) { s.answer(request, protocol.Reply{}, err) }
}

// send passes a reply on, in order, and only while no other agent can lead.
// Otherwise a leader that had been deposed could hand out a message that was acked.
func (s *session) send(reply *protocol.Reply) {
	reply.Shard, reply.Session = s.leader.log.Shard(), s.id
	s.mu.Lock()
	if s.ended {
		s.mu.Unlock()
		s.giveBack(reply)
		return
	}
	if s.replies = append(s.replies, reply); s.sending {
		s.mu.Unlock()
		return
	}
	s.sending = true
	s.sendAllAndUnlock()
}

func (s *session) sendAllAndUnlock() {
	for len(s.replies) > 0 {
		if s.confirmed == 0 && s.leader.log.Leased() {
			s.confirmed = len(s.replies)
		}
		if waiting := len(s.replies); s.confirmed == 0 {
			s.mu.Unlock()
			s.leader.log.Confirm(s.ctx, func() {
				s.mu.Lock()
				s.confirmed = waiting
				s.sendAllAndUnlock()
			})
			return
		}
		reply := s.replies[0]
		s.replies[0] = nil
		s.replies, s.confirmed = s.replies[1:], s.confirmed-1
		s.mu.Unlock()
		s.client.Reply(reply) // in this agent, that may call the session again
		s.mu.Lock()
	}
	s.sending = false
	s.idle.Broadcast()
	s.mu.Unlock()
}

// giveBack ends the leases in a reply that will never be sent.
func (s *session) giveBack(reply *protocol.Reply) {
	for i, d := range reply.Deliveries {
		if m := s.leader.registry.Owner(d.ID); m != nil && d.Token != 0 {
			m.Return(reply.Deliveries[i : i+1])
		}
	}
}

// end counts no delivery of what the session held: its agent has stopped or lost its link, which is no fault of the messages.
func (s *session) end() {
	s.leader.registry.KeepForAbsent() // before its takes end, or a mailbox may go at once
	s.cancel()
	s.mu.Lock()
	if s.ended {
		s.mu.Unlock()
		return
	}
	unsent, consumers, holders := s.replies, s.consumers, s.holders
	s.ended, s.replies, s.consumers, s.holders = true, nil, nil, nil
	s.mu.Unlock()
	s.leader.catalog.unsubscribe(s)
	for _, reply := range unsent {
		s.giveBack(reply)
	}
	for _, k := range consumers {
		k.actual.Withdraw(nil)
	}
	for in, holder := range holders {
		in.mailbox.Withdraw(holder, nil)
	}
	Refuse(s.client, &protocol.Request{Shard: s.leader.log.Shard(), Session: s.id})
}

func (s *session) hasCalls() bool { return len(s.calls) > 0 }

func (s *session) isBusy() bool { return s.hasCalls() || s.sending }

// await waits while busy, which is called with the session locked.
func (s *session) await(patience context.Context, busy func(*session) bool) {
	defer context.AfterFunc(patience, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.idle.Broadcast()
	})()
	s.mu.Lock()
	defer s.mu.Unlock()
	for busy(s) && patience.Err() == nil {
		s.idle.Wait()
	}
}
