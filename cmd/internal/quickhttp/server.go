// Package quickhttp serves small, plain HTTP/1.1 requests without net/http's
// server, which spends more on such a request than the broker does: a goroutine
// to watch the socket, a context, several deadlines and a copy of the headers.
//
// At the first request that is not plain, it gives the connection, with that
// request unread, to net/http for good. So it does with a TLS connection, after
// the handshake. It still stands between the two, to add what net/http lacks:
// empty lines before a request are ignored (RFC 9112, section 2.2), and a head
// that takes too long is answered with 408.
package quickhttp

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"time"
)

// Server is the fast path in front of an http.Server.
type Server struct {
	// Full has the handler, the timeouts and the error log, and serves what is
	// not plain. Run Full.Serve on Fallback.
	Full *http.Server
	// Prefixes are the paths that are served here; "/" is only the root itself. Their
	// handlers must not keep the request, and must set Content-Length before they write a body.
	Prefixes []string

	fallback handover
}

// New returns a Server.
func New(full *http.Server, prefixes ...string) *Server {
	return &Server{Full: full, Prefixes: prefixes, fallback: handover{make(chan net.Conn), make(chan struct{}), new(sync.Once)}}
}

// Fallback yields the connections that net/http must serve.
func (s *Server) Fallback() net.Listener { return s.fallback }

// ServeConn returns when the connection is finished, here or in net/http, and
// leaves it to the caller to close. Requests' contexts end with ctx.
func (s *Server) ServeConn(ctx context.Context, conn net.Conn) {
	passed := &passedConn{Conn: conn, headTimeout: s.Full.ReadTimeout, closed: make(chan struct{})}
	if secure, ok := conn.(*tls.Conn); ok {
		if s.handshake(ctx, secure) {
			s.handOver(passedTLSConn{passed, secure}, passed.closed)
		}
		return
	}
	if s.Full.ConnContext != nil {
		ctx = s.Full.ConnContext(ctx, conn)
	}
	if c := (&connection{server: s, conn: conn, in: bufio.NewReaderSize(conn, maxRequest)}); c.serve(ctx) {
		passed.unread, _ = c.in.Peek(c.in.Buffered())
		s.handOver(passed, passed.closed)
	}
}

func (s *Server) handOver(conn net.Conn, closed <-chan struct{}) {
	_ = conn.SetDeadline(time.Time{})
	select {
	case s.fallback.conns <- conn:
		<-closed
	case <-s.fallback.closed:
	}
}

var notTLS = ErrorReply(http.StatusBadRequest, "invalid request: this port speaks TLS; use https://")

// handshake reports whether it succeeded.
func (s *Server) handshake(ctx context.Context, conn *tls.Conn) bool {
	_ = conn.SetDeadline(time.Now().Add(s.Full.ReadTimeout))
	err := conn.HandshakeContext(ctx)
	if plain, ok := errors.AsType[tls.RecordHeaderError](err); ok && plain.Conn != nil {
		_, _ = plain.Conn.Write(notTLS)
	}
	// A check that the port is open sends nothing, and is no news.
	if err != nil && !errors.Is(err, io.EOF) && ctx.Err() == nil && s.Full.ErrorLog != nil {
		s.Full.ErrorLog.Printf("TLS handshake error from %s: %v", conn.RemoteAddr(), err)
	}
	return err == nil
}

// handover is a net.Listener whose connections come from a channel.
type handover struct {
	conns  chan net.Conn
	closed chan struct{}
	once   *sync.Once
}

func (h handover) Accept() (net.Conn, error) {
	select {
	case conn := <-h.conns:
		return conn, nil
	case <-h.closed:
		return nil, net.ErrClosed
	}
}

func (h handover) Close() error {
	h.once.Do(func() { close(h.closed) })
	return nil
}

func (handover) Addr() net.Addr { return &net.TCPAddr{} }
