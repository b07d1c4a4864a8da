// Package native serves Vega's connection-oriented protocol, and Lyra's own
// requests beside it: see docs/native.md. It imports packages routing, actors
// and mailbox.
package native

import (
	"context"
	"log/slog"
	"net"
	"time"

	"github.com/lyra-mq/lyra/binproto/internal/mux"
	"github.com/lyra-mq/lyra/binproto/internal/ratelog"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

const (
	// maxStreams bounds a connection's busy streams, and maxIdleStreams its idle
	// ones: see openStreams. Vega's client opens a stream for each request.
	maxStreams     = 1024
	maxIdleStreams = 1024
	// maxTakes bounds a connection's takes and consumes, each of which is a goroutine.
	maxTakes = 4096
	// unreadBytes bounds what yamux buffers for all connections.
	unreadBytes = 64 << 20

	// A client that has not logged in has lower limits.
	maxStreamsBeforeLogin = 8
	maxRequestBeforeLogin = 4 << 10

	keepAlive = 30 * time.Second
	// stopGrace is how long a stopping agent tries to write a connection's last replies.
	stopGrace = 2 * time.Second
)

// Dialect is the form in which Vega's polls are answered.
type Dialect string

// The dialects, by their names in -vega-dialect.
const (
	// Source writes a timestamp as the MessagePack extension.
	Source Dialect = "source"
	// Legacy writes the bytes of Time.MarshalBinary, which is all that Vega's
	// client can read if its codec dates from before 2018.
	Legacy Dialect = "legacy"
)

// Server serves any number of connections.
type Server struct {
	// Dialect may be set before the first connection. Empty means Source.
	Dialect Dialect

	router *routing.Router
	limits mailbox.Limits
	log    *slog.Logger
	unread mux.Budget
}

// NewServer returns a server. log may be nil.
func NewServer(router *routing.Router, log *slog.Logger) *Server {
	if log == nil {
		log = slog.New(slog.DiscardHandler)
	}
	return &Server{router: router, limits: router.Limits(), log: ratelog.New(log), unread: mux.Budget{Bytes: unreadBytes}}
}

// Refusal is what to write to a client that is over the limit on connections.
func Refusal() []byte { return mux.Refusal() }

// ServeConn serves a connection until it or ctx ends. It returns when the
// connection's leases and mailboxes are released, and its last wills are on the
// disk. The caller closes conn.
func (s *Server) ServeConn(ctx context.Context, conn net.Conn) {
	address := conn.RemoteAddr().String()
	c := &connection{server: s, who: "native " + address, log: s.log.With("protocol", "native", "client", address)}
	c.mux = mux.Server(conn, mux.Config{Timeout: s.limits.RequestTimeout, KeepAlive: keepAlive, Budget: &s.unread, Log: c.log})
	c.serve(ctx)
}
