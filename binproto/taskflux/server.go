// Package taskflux serves TaskFlux, a binary protocol for priority queues. A
// queue is a mailbox and a record is a message. It imports packages routing,
// actors and mailbox.
package taskflux

import (
	"bytes"
	"context"
	"log/slog"
	"net"

	"github.com/lyra-mq/lyra/binproto/internal/ratelog"
	"github.com/lyra-mq/lyra/routing"
)

// Dialect is a reading of the protocol. The two differ only in what the server sends.
type Dialect string

// The dialects, by their names in -taskflux-dialect.
const (
	// Source follows the protocol's manual.
	Source Dialect = "source"
	// DotNet follows the released .NET client.
	DotNet Dialect = "dotnet"
)

// Server serves any number of connections.
type Server struct {
	router  *routing.Router
	dialect Dialect
	log     *slog.Logger
}

// NewServer returns a server. log may be nil.
func NewServer(router *routing.Router, dialect Dialect, log *slog.Logger) *Server {
	if log == nil {
		log = slog.New(slog.DiscardHandler)
	}
	return &Server{router: router, dialect: dialect, log: ratelog.New(log)}
}

// ServeConn serves a connection until the client has sent all that it will,
// breaks the protocol, or ctx ends. The caller closes conn.
func (s *Server) ServeConn(ctx context.Context, conn net.Conn) {
	newConnection(ctx, s, conn).serve()
}

// Refusal is the packet that turns a new client away: the answer to the
// authorization that it sends first.
func Refusal(reason string) []byte {
	var packet bytes.Buffer
	out := newEncoder(&packet, Source)
	out.refusal(authorizedPacket, reason)
	_ = out.flush() // a Buffer does not fail
	return packet.Bytes()
}
