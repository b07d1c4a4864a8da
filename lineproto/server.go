// Package lineproto serves MQKS, a protocol of text lines. A queue is a mailbox
// and an event is a topic. It imports packages routing, actors and mailbox.
package lineproto

import (
	"context"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"

	"github.com/lyra-mq/lyra/routing"
)

// Server serves any number of connections.
type Server struct {
	router    *routing.Router
	refusals  refusalLog
	published atomic.Uint64

	// mu also makes a change to a queue and its notices one step, so that the
	// last notice that a consumer gets is the true one.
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
	router.Watch(s.changed)
	return s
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
