package forward

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/replication/holder"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
)

const (
	// patience is how long a request waits for a majority.
	patience = 10 * time.Second
	// shortPatience applies once a shard has been without one for longer than that, and
	// while the agent stops. Waiting requests take memory that those of other mailboxes need.
	shortPatience = 2 * time.Second
)

var (
	errNoMajority = mailbox.ErrUnavailable.With("most holders of this replicated mailbox do not answer; see lyra replicas")
	errStopping   = mailbox.ErrUnavailable.With("the agent is stopping")
	errUnheard    = mailbox.ErrUnavailable.With("this agent has not heard from the leaders of all replicated mailboxes yet; see lyra replicas")
)

// session is this agent's requests to one shard. It outlives the sessions that
// it has with each leader, which id tells apart.
type session struct {
	client *Client
	shard  store.Shard

	mu    sync.Mutex
	id    uint64
	epoch holder.Epoch
	route Route
	// attached is true once the leader has sent its catalog. detachedAt is when it last became false.
	attached   bool
	detachedAt time.Time
	// closed, unless nil, is the answer to every request.
	closed error

	number uint64
	calls  map[uint64]*call
	// remembered has the numbers of the puts and purges, whose outcomes the mailboxes
	// keep for a repeat. They ascend, and the first has no answer yet.
	remembered []uint64

	// Requests leave in order, and with the lock released. Whoever finds sending false empties outgoing.
	outgoing []outgoing
	sending  bool
}

type outgoing struct {
	route   Route
	request *protocol.Request
}

// call is a request that has no final reply yet.
type call struct {
	request *protocol.Request
	// receive gets each reply, with no lock held. A failure that is this agent's own comes as a reply too.
	receive func(*protocol.Reply)
	started time.Time
	// waits is set for a request that may take any time while there is a leader.
	waits bool
	// reserving is set once the leader has asked for room, which may take any time too.
	reserving bool
	sent      bool
	// held is set for a consumer, and returns the leases that the next session should resume.
	held func() []mailbox.Delivery
}

func newSession(c *Client, s store.Shard) *session {
	return &session{client: c, shard: s, detachedAt: time.Now(), calls: map[uint64]*call{}}
}

// start sends a request, now or when there is a leader, and returns its number.
func (s *session) start(request *protocol.Request, waits bool, receive func(*protocol.Reply)) uint64 {
	return s.startCall(&call{request: request, receive: receive, waits: waits})
}

func (s *session) startCall(c *call) uint64 {
	request := c.request
	c.started = time.Now()
	s.mu.Lock()
	if err := s.closed; err != nil {
		s.mu.Unlock()
		c.receive(&protocol.Reply{Error: protocol.FailureOf(err)})
		return 0
	}
	s.number++
	number := s.number
	request.Shard, request.Number, s.calls[number] = s.shard, number, c
	switch request.Op {
	case protocol.Put:
		request.Put.Settled = s.remember(number)
	case protocol.Purge:
		request.Args.Settled = s.remember(number)
	default: // The others are safe to carry out twice.
	}
	s.queue(c)
	s.sendAndUnlock()
	return number
}

// remember adds a number to remembered, and returns one up to which all have had their answers.
func (s *session) remember(number uint64) (settled uint64) {
	s.remembered = append(s.remembered, number)
	return s.remembered[0] - 1
}

// queue adds a call to outgoing, if there is a leader.
func (s *session) queue(c *call) {
	if s.route == nil {
		return
	}
	if c.sent { // a copy, because the last leader may be this agent, and may still be reading it
		again := *c.request
		if again.Resent = true; again.Op == protocol.Take && again.Args.Wait != actors.Forever {
			args := *again.Args
			args.Wait = max(args.Wait-time.Since(c.started), 0)
			again.Args, c.started = &args, time.Now()
		} else if c.held != nil {
			args := *again.Args
			args.Deliveries, again.Args = c.held(), &args
		}
		c.request = &again
	}
	c.sent, c.request.Session = true, s.id
	s.outgoing = append(s.outgoing, outgoing{s.route, c.request})
}

func (s *session) sendAndUnlock() {
	if s.sending {
		s.mu.Unlock()
		return
	}
	for s.sending = true; len(s.outgoing) > 0; {
		next := s.outgoing[0]
		if s.outgoing[0] = (outgoing{}); len(s.outgoing) == 1 {
			s.outgoing = s.outgoing[:0]
		} else {
			s.outgoing = s.outgoing[1:]
		}
		s.mu.Unlock()
		next.route.Send(next.request)
		s.mu.Lock()
	}
	s.sending = false
	s.mu.Unlock()
}

// tell sends a request that has no reply, and means nothing to a later session. An id of 0 is the current one.
func (s *session) tell(id uint64, request *protocol.Request) {
	s.mu.Lock()
	if s.route != nil && (id == 0 || id == s.id) {
		request.Shard, request.Session = s.shard, s.id
		s.outgoing = append(s.outgoing, outgoing{s.route, request})
	}
	s.sendAndUnlock()
}

// run is start for a request whose only outcome is an error. done may be nil.
func (s *session) run(request *protocol.Request, done func(error)) {
	s.start(request, false, func(reply *protocol.Reply) {
		if done != nil {
			done(reply.Error.Err())
		}
	})
}

// await sends a request, and waits for its one reply. If ctx ends first, it may still take effect.
func (s *session) await(ctx context.Context, request *protocol.Request) (*protocol.Reply, error) {
	return actors.Await(ctx, func(done func(*protocol.Reply, error)) {
		s.start(request, false, func(reply *protocol.Reply) { done(reply, reply.Error.Err()) })
	})
}

// ask is await for the reply's Results.
func (s *session) ask(ctx context.Context, request *protocol.Request) (protocol.Results, error) {
	reply, err := s.await(ctx, request)
	if err != nil || reply.Results == nil {
		return protocol.Results{}, err
	}
	return *reply.Results, nil
}

// forget ends a call without a reply, and reports whether it still had none.
func (s *session) forget(number uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, waiting := s.calls[number]
	s.remove(number)
	return waiting
}

func (s *session) remove(number uint64) {
	delete(s.calls, number)
	for len(s.remembered) > 0 && s.calls[s.remembered[0]] == nil {
		s.remembered = s.remembered[1:]
	}
}

func (s *session) setLeader(epoch holder.Epoch, route Route) {
	s.mu.Lock()
	if s.closed != nil || route == s.route && (route == nil || epoch == s.epoch) {
		s.mu.Unlock()
		return
	}
	s.detach()
	if s.epoch, s.route = epoch, route; route != nil {
		s.outgoing = append(s.outgoing, outgoing{route, &protocol.Request{
			Op: protocol.Attach, Shard: s.shard, Session: s.id, Args: &protocol.Arguments{Epoch: epoch, Run: s.client.run},
		}})
		for _, number := range slices.Sorted(maps.Keys(s.calls)) {
			s.queue(s.calls[number])
		}
	}
	s.sendAndUnlock()
}

func (s *session) detach() {
	if s.attached {
		s.detachedAt = time.Now()
	}
	s.id++
	s.route, s.attached = nil, false
}

func (s *session) receive(reply *protocol.Reply) {
	s.mu.Lock()
	if reply.Session != s.id || s.route == nil {
		if s.mu.Unlock(); reply.Parcel == 0 { // The next leader may have its leases on the disk.
			s.giveBack(reply.Deliveries)
		}
		return
	}
	if reply.Number == 0 {
		s.receiveNewsAndUnlock(reply)
		return
	}
	c := s.calls[reply.Number]
	switch {
	case c == nil:
	case reply.Room > 0:
		c.waits, c.reserving = true, true
	case reply.Parcel == 0:
		s.remove(reply.Number)
	}
	s.mu.Unlock()
	if c != nil {
		c.receive(reply)
	} else if reply.Parcel == 0 { // its caller has gone; a consumer's Close deals with its own
		s.giveBack(reply.Deliveries)
	}
}

func (s *session) receiveNewsAndUnlock(reply *protocol.Reply) {
	results := reply.Results
	if results != nil && results.Ended {
		s.detach()
	}
	if results == nil || results.Catalog == nil {
		s.mu.Unlock()
		return
	}
	// With the lock held, so that a session that has just been replaced cannot undo what its successor has applied.
	s.client.directory.apply(s.shard, results.Catalog)
	s.attached = true
	s.mu.Unlock()
	s.client.config.Store.Commit(nil, func(err error) { // Or a crash could make it forget a binding that others count on it to know.
		if err == nil {
			s.tell(reply.Session, &protocol.Request{Op: protocol.Heard, Args: &protocol.Arguments{Version: results.Catalog.Version}})
		}
	})
	if results.Catalog.Whole {
		s.client.config.Attached()
	}
}

// giveBack returns messages that never reached a client, uncounted.
func (s *session) giveBack(deliveries []mailbox.Delivery) {
	for _, d := range deliveries {
		if d.Token != 0 {
			s.run(&protocol.Request{Op: protocol.Settle, Mailbox: d.ID.Number(), Settle: &protocol.Settlement{
				Seq: d.ID.Seq(), Verb: mailbox.Return, Token: d.Token,
			}}, nil)
		}
	}
}

func (s *session) expire() {
	s.mu.Lock()
	now := time.Now()
	s.failAndUnlock(errNoMajority, func(c *call) bool {
		since, limit := c.started, patience
		if c.waits && s.attached { // The leader times a take's wait, unless its disk hangs.
			return c.request.Op == protocol.Take && !c.reserving && now.Sub(since)-patience > c.request.Args.Wait
		} else if c.waits && s.detachedAt.After(since) {
			since = s.detachedAt
		}
		if s.client.stopping.Load() || !s.attached && since.Sub(s.detachedAt) > patience {
			limit = shortPatience
		}
		return now.Sub(since) > limit
	})
}

func (s *session) close() {
	s.mu.Lock()
	s.detach()
	s.closed = errStopping
	s.failAndUnlock(errStopping, func(*call) bool { return true })
}

// failAndUnlock fails the calls that are due, in their order.
func (s *session) failAndUnlock(err error, due func(*call) bool) {
	var numbers []uint64
	for number, c := range s.calls {
		if due(c) {
			numbers = append(numbers, number)
		}
	}
	slices.Sort(numbers)
	failed := make([]*call, len(numbers))
	for i, number := range numbers {
		failed[i] = s.calls[number]
		s.remove(number)
		// A leader that is still loading will find it withdrawn. Otherwise even a take without a wait could stop there, to ask for room.
		if op := failed[i].request.Op; s.route != nil && (failed[i].waits || op == protocol.Take || op == protocol.Peek) {
			s.outgoing = append(s.outgoing, outgoing{s.route, s.withdrawal(failed[i].request)})
		}
	}
	s.sendAndUnlock()
	for _, c := range failed {
		c.receive(&protocol.Reply{Error: protocol.FailureOf(err)})
	}
}

// withdrawal returns the request that ends a take, a peek or a consumer.
func (s *session) withdrawal(of *protocol.Request) *protocol.Request {
	request := &protocol.Request{Op: protocol.Cancel, Shard: s.shard, Session: s.id, Args: &protocol.Arguments{Call: of.Number, Uncounted: true}}
	if of.Op == protocol.Consume {
		request.Op = protocol.Close
	}
	return request
}

func (s *session) isAttached() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.attached
}

func (s *session) isIdle() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.calls {
		if !c.waits && s.route != nil {
			return false
		}
	}
	return true
}
