// Package lineproto serves MQKS, a protocol of text lines. A queue is a mailbox
// and an event is a topic. It imports packages routing, actors and mailbox.
package lineproto

import (
	"context"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/lyra-mq/lyra/routing"
)

// Server serves any number of connections.
type Server struct {
	router    *routing.Router
	refusals  refusalLog
	published atomic.Uint64
	queues    queueLocks

	// mu is never held while a request waits.
	mu          sync.Mutex
	connections map[*connection]bool
	consumers   map[string]map[*consumer]bool // by queue
}

// NewServer returns a server. log may be nil.
func NewServer(router *routing.Router, log *slog.Logger) *Server {
	if log == nil {
		log = slog.New(slog.DiscardHandler)
	}
	s := &Server{router: router, refusals: refusalLog{log: log}, connections: map[*connection]bool{}, consumers: map[string]map[*consumer]bool{}}
	s.queues.byName = map[string]*queueLock{}
	router.Watch(s.changed)
	return s
}

// consumersOf returns a queue's consumers. While the queue is locked, none joins them.
func (s *Server) consumersOf(queue string) []*consumer {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.consumers[queue]))
}

// ServeConn serves a connection until the client has sent all that it will, or
// ctx ends. It returns when the replies are written. The caller closes conn.
func (s *Server) ServeConn(ctx context.Context, conn net.Conn) {
	c := newConnection(ctx, s, conn)
	s.mu.Lock()
	s.connections[c] = true
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.connections, c)
	}()
	c.serve()
}
