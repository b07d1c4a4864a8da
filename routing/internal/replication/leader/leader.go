// Package leader serves a shard's mailboxes while this agent leads it. They are
// the same actors as local mailboxes are, in a registry whose commits go to the
// shard's log. Gaining the leadership loads them from the disk, and losing it throws them away.
package leader

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/replication/holder"
	"github.com/lyra-mq/lyra/routing/internal/replication/protocol"
	"github.com/lyra-mq/lyra/routing/internal/replication/transfer"
)

// Config is what every Leader of an agent needs.
type Config struct {
	Store *store.Store
	// Registry is the agent's own, whose actor system and memory bounds the shard shares.
	Registry *actors.Registry
	Log      *slog.Logger
	// Tag begins the IDs of all replicated messages.
	Tag uint64
	// Targets finds the replicated mailboxes of all shards, for dead letters.
	Targets transfer.Targets
	// Copies says who holds a shard.
	Copies func(store.Shard) *actors.Copies
}

// Client is an agent's end of the way by which its requests come. Clients are map keys.
type Client interface {
	// Identity is the agent's.
	Identity() string
	// Reply must not block.
	Reply(*protocol.Reply)
}

// Leader is one leadership of one shard. It is safe for concurrent use.
type Leader struct {
	config  Config
	log     *holder.Log
	storage *storage
	catalog *catalog
	gates   gates
	moves   moves
	// converting makes the agent that shuts a gate the one that declares its mailbox.
	converting sync.Mutex
	// These are set once the mailboxes are loaded.
	registry *actors.Registry
	transfer *transfer.Queues

	retire chan struct{}
	closed chan struct{}

	mu       sync.RWMutex
	phase    phase
	early    []func() // what came while loading
	sessions map[string]*session
	plan     []byte
}

type phase uint8

const (
	loading phase = iota
	serving
	// ending takes no more requests. Their agents will send them to the next leader.
	ending
)

// Start loads a shard's mailboxes in the background, and serves them until the leadership ends.
func Start(config Config, log *holder.Log) *Leader {
	l := &Leader{
		config: config, log: log, storage: &storage{Store: config.Store, log: log, tag: config.Tag},
		retire: make(chan struct{}, 1), closed: make(chan struct{}), sessions: map[string]*session{},
	}
	l.catalog = newCatalog(l.storage)
	go l.run()
	return l
}

func (l *Leader) run() {
	defer close(l.closed)
	if err := l.load(); err != nil {
		l.storage.Fail(err)
	} else {
		l.serveEarly()
		select {
		case <-l.retire:
		case <-l.log.Done():
		}
	}
	l.end()
}

func (l *Leader) load() (err error) {
	reader := l.config.Store.NewReader()
	defer reader.Close()
	shard := l.log.Shard()
	if l.storage.lastNumber, err = reader.LastNumber(shard); err != nil {
		return err
	}
	if l.plan, err = reader.MailboxRow(shard.Number(), planRow); err != nil {
		return err
	}
	if l.registry, err = l.config.Registry.StartShard(l.storage); err != nil {
		return err
	}
	// A recovery can bring back a move that was never committed, below a position that its target has. So each begins new streams.
	sender := fmt.Sprintf("shard %d.%d", shard, l.log.Epoch().Generation)
	l.transfer = transfer.Start(transfer.Config{
		Registry: l.registry, Sender: sender, Targets: l.config.Targets, Log: l.config.Log, Ended: l.log.Done(), Ready: true,
	})
	l.registry.SetElsewhere(l.transfer)
	l.registry.Observe(l.catalog)
	return l.catalog.loadBindings(reader)
}

func (l *Leader) serveEarly() {
	for {
		l.mu.Lock()
		early := l.early
		if l.early = nil; len(early) == 0 {
			l.phase = serving
		}
		l.mu.Unlock()
		if len(early) == 0 {
			return
		}
		for _, serve := range early {
			serve()
		}
	}
}

const (
	// cancelWithin bounds the wait for cancelled takes, which only a disk that hangs holds up.
	cancelWithin = 3 * time.Second
	// finishWithin bounds the wait for the last replies of a leadership.
	finishWithin = 200 * time.Millisecond
)

// end finishes what has been accepted and writes the leases down, if this agent
// still leads, and then hands over.
func (l *Leader) end() {
	l.mu.Lock()
	l.phase, l.early = ending, nil
	l.mu.Unlock()
	l.gates.drop()
	if l.transfer != nil {
		l.transfer.Close()
	}
	if l.registry != nil {
		l.registry.BeginStop()
		for _, s := range l.allSessions() { // A take that waits for room can give its messages back only now.
			s.cancelCalls()
		}
		l.awaitSessions(cancelWithin, (*session).hasCalls)
		l.registry.Close()
	}
	committed := make(chan struct{})
	l.log.Commit(nil, func(error) { close(committed) })
	<-committed
	// The leases are written down by now, so their messages would be stuck if they did not reach the client.
	l.awaitSessions(finishWithin, (*session).isBusy)
	l.log.HandOver()
	for _, s := range l.allSessions() {
		s.end()
	}
}

// awaitSessions waits until no session is busy, or for a time.
func (l *Leader) awaitSessions(limit time.Duration, busy func(*session) bool) {
	patience, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	for _, s := range l.allSessions() {
		s.await(patience, busy)
	}
}

func (l *Leader) allSessions() (all []*session) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	for _, s := range l.sessions {
		all = append(all, s)
	}
	return all
}

func (l *Leader) isEnding() bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.phase == ending
}

// Retire ends the leadership in good order, and returns at once.
func (l *Leader) Retire() {
	select {
	case l.retire <- struct{}{}:
	default:
	}
}

// Closed is closed once the leadership has ended and its mailboxes have stopped.
func (l *Leader) Closed() <-chan struct{} { return l.closed }

// Epoch names the leadership.
func (l *Leader) Epoch() holder.Epoch { return l.log.Epoch() }

// Registry returns the shard's mailboxes, or nil while they are being loaded.
func (l *Leader) Registry() *actors.Registry {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if l.phase == loading {
		return nil
	}
	return l.registry
}

// Serve takes a request. Each client's must come one at a time, and in order.
func (l *Leader) Serve(client Client, request *protocol.Request) {
	if l.admit(func() { l.serve(client, request) }) {
		l.serve(client, request)
	} else if request.Op == protocol.Attach && l.isEnding() {
		Refuse(client, request)
	}
}

// admit reports whether the mailboxes are being served. While they load, it keeps later for afterwards.
func (l *Leader) admit(later func()) bool {
	l.mu.RLock()
	now := l.phase
	l.mu.RUnlock()
	if now != loading {
		return now == serving
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.phase == loading {
		l.early = append(l.early, later)
	}
	return l.phase == serving
}

// Refuse tells a client that the session of its request does not exist here.
func Refuse(client Client, request *protocol.Request) {
	client.Reply(&protocol.Reply{Shard: request.Shard, Session: request.Session, Results: &protocol.Results{Ended: true}})
}

func (l *Leader) serve(client Client, request *protocol.Request) {
	if request.Args == nil && request.Op != protocol.Put && request.Op != protocol.Settle {
		withArgs := *request
		withArgs.Args, request = new(protocol.Arguments), &withArgs
	}
	if request.Op == protocol.Attach {
		l.attach(client, request)
		return
	}
	l.mu.RLock()
	s := l.sessions[client.Identity()]
	l.mu.RUnlock()
	if s != nil && s.id == request.Session && s.client == client {
		s.serve(request)
	}
}

// attach gives an agent a new session, in place of any that it had.
func (l *Leader) attach(client Client, request *protocol.Request) {
	s := newSession(l, client, request)
	l.mu.Lock()
	old, accepted := l.sessions[client.Identity()], request.Args.Epoch == l.Epoch() && l.phase != ending
	if accepted {
		l.sessions[client.Identity()] = s
	}
	l.mu.Unlock()
	if !accepted {
		s.cancel()
		Refuse(client, request)
		return
	}
	if old != nil {
		old.end()
	}
	l.catalog.subscribe(s)
}

// Disconnect ends a client's session, because its link has broken.
func (l *Leader) Disconnect(client Client) {
	disconnect := func() {
		l.mu.Lock()
		s := l.sessions[client.Identity()]
		if s == nil || s.client != client {
			l.mu.Unlock()
			return
		}
		delete(l.sessions, client.Identity())
		l.mu.Unlock()
		s.end()
	}
	if l.admit(disconnect) {
		disconnect()
	}
}
