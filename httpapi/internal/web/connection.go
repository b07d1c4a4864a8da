package web

import (
	"context"
	"net"
)

// connection is what a call can know of the connection that it came on.
type connection struct {
	// server is the server's own context, which ends when the agent stops.
	server context.Context
	// socket is the connection under TLS and any other wrapper.
	socket net.Conn
}

type connectionKey struct{}

// watchedSocket is a connection that can tell whether its peer has closed. The
// agent's listeners return these on systems that support it.
type watchedSocket interface {
	net.Conn
	PeerClosed() bool
}

// WithConnection lets the calls on a connection see its socket and the server's context.
func WithConnection(server context.Context, conn net.Conn) context.Context {
	for {
		wrapper, ok := conn.(interface{ NetConn() net.Conn })
		if !ok {
			return context.WithValue(server, connectionKey{}, connection{server, conn})
		}
		conn = wrapper.NetConn()
	}
}

// connection is not known if the server does not call WithConnection.
func (c *Call) connection() (conn connection, known bool) {
	conn, known = c.Request.Context().Value(connectionKey{}).(connection)
	return conn, known
}
