// Package quickhttp serves small, plain HTTP/1.1 requests without net/http's
// server, which spends more on such a request than the broker does: a goroutine
// to watch the socket, a context, several deadlines and a copy of the headers.
//
// It has no error replies and no opinions. At the first request that is not
// plain, it gives the connection, with that request unread, to net/http for good.
package quickhttp

import (
	"bufio"
	"context"
	"net"
	"net/http"
	"sync"
	"time"
)

// Server is the quick way in front of an http.Server.
type Server struct {
	// Full has the handler and the timeouts, and serves what is not plain.
	// Run Full.Serve on Fallback.
	Full *http.Server
	// Prefixes are the paths that are served here. Their handlers must not keep
	// the request, and must set Content-Length before they write a body.
	Prefixes []string

	fallback handover
}

// New returns a Server.
func New(full *http.Server, prefixes ...string) *Server {
	return &Server{Full: full, Prefixes: prefixes, fallback: handover{make(chan net.Conn), make(chan struct{}), new(sync.Once)}}
}

// Fallback yields the connections that net/http must serve.
func (s *Server) Fallback() net.Listener { return s.fallback }

// ServeConn returns when the connection is finished, here or in net/http.
// Requests' contexts end with ctx.
func (s *Server) ServeConn(ctx context.Context, conn net.Conn) {
	if s.Full.ConnContext != nil {
		ctx = s.Full.ConnContext(ctx, conn)
	}
	c := &connection{server: s, conn: conn, in: bufio.NewReaderSize(conn, maxRequest)}
	if !c.serve(ctx) {
		return
	}
	_ = conn.SetDeadline(time.Time{})
	buffered, _ := c.in.Peek(c.in.Buffered())
	passed := &passedConn{Conn: conn, unread: buffered, closed: make(chan struct{})}
	select {
	case s.fallback.conns <- passed:
		<-passed.closed
	case <-s.fallback.closed:
	}
}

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

// passedConn begins with what had been read from it.
type passedConn struct {
	net.Conn
	unread []byte
	closed chan struct{}
	once   sync.Once
}

func (p *passedConn) Read(b []byte) (int, error) {
	if len(p.unread) == 0 {
		return p.Conn.Read(b)
	}
	n := copy(b, p.unread)
	p.unread = p.unread[n:]
	return n, nil
}

// NetConn is as in tls.Conn.
func (p *passedConn) NetConn() net.Conn { return p.Conn }

// CloseWrite lets net/http end a refused upload without a reset.
func (p *passedConn) CloseWrite() error {
	if half, ok := p.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return nil
}

func (p *passedConn) Close() error {
	defer p.once.Do(func() { close(p.closed) })
	return p.Conn.Close()
}
