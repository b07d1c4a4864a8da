package quickhttp

import (
	"bufio"
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"time"
)

// handOverAfter is how long the rest of a request may take to arrive, before it
// is left to net/http and its timeouts.
const handOverAfter = 100 * time.Millisecond

// connection is one client's, while its requests are plain.
type connection struct {
	server *Server
	conn   net.Conn
	in     *bufio.Reader
	read   deadline
	ctx    hangUpContext
}

// serve reports whether the connection goes on in net/http.
func (c *connection) serve(ctx context.Context) (handOver bool) {
	c.read.set = c.conn.SetReadDeadline
	c.ctx.connection = c
	c.ctx.Context, c.ctx.hungUp = context.WithCancel(ctx)
	defer c.ctx.hungUp()
	defer context.AfterFunc(ctx, func() {
		_ = c.conn.SetReadDeadline(time.Now())
		time.AfterFunc(StopGrace, func() { _ = c.conn.Close() })
	})()

	p := parser{blank: (&http.Request{RemoteAddr: c.conn.RemoteAddr().String()}).WithContext(&c.ctx), prefixes: c.server.Prefixes}
	w := newWriter(ctx, c.conn)
	for timeout := c.server.Full.ReadTimeout; c.awaitRequest(ctx, timeout); timeout = c.server.Full.IdleTimeout {
		r, size := c.nextRequest(&p)
		if r == nil {
			return true
		}
		_, _ = c.in.Discard(size)
		c.ctx.begin()
		c.server.Full.Handler.ServeHTTP(w, r)
		c.ctx.end()
		if w.finish() != nil {
			break
		}
	}
	return false
}

// StopGrace is how long a request has to finish once the server stops.
const StopGrace = 3 * time.Second

// awaitRequest skips empty lines, and reports whether a request has begun. One
// that came before a hang-up counts: a client may send several, close its side,
// and wait for the replies.
func (c *connection) awaitRequest(stop context.Context, timeout time.Duration) bool {
	_ = c.read.atLeast(time.Now().Add(timeout))
	if stop.Err() != nil { // after the deadline, which may have replaced that of the stop
		return false
	}
	if watcher := c.ctx.watcher; watcher != nil {
		c.ctx.watcher = nil
		if <-watcher; c.in.Buffered() == 0 {
			return false
		}
	}
	for {
		next, err := c.in.Peek(1)
		if err != nil || next[0] != '\r' && next[0] != '\n' {
			return err == nil
		}
		_, _ = c.in.Discard(1)
	}
}

// nextRequest returns nil unless a whole plain request is there, or soon is.
func (c *connection) nextRequest(p *parser) (r *http.Request, size int) {
	for first := true; ; first = false {
		buffered, _ := c.in.Peek(c.in.Buffered())
		if r, size = p.parse(buffered); size != incomplete {
			return r, size
		}
		if first {
			c.read.exactly(time.Now().Add(handOverAfter))
		}
		ackNow(c.conn)
		if _, err := c.in.Peek(len(buffered) + 1); err != nil {
			return nil, 0
		}
	}
}

// ackNow spares a client that writes a head and its body apart the 40 ms of a
// delayed acknowledgement, if the socket has the method.
func ackNow(conn net.Conn) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	if socket, ok := conn.(interface{ AckNow() }); ok {
		socket.AckNow()
	}
}

// deadline is a socket's read or write deadline. It is set a little late, so
// that most requests need not move it.
type deadline struct {
	set func(time.Time) error
	at  time.Time
}

const deadlineSlack = 250 * time.Millisecond

func (d *deadline) atLeast(t time.Time) error {
	if late := d.at.Sub(t); late >= 0 && late <= deadlineSlack {
		return nil
	}
	d.at = t.Add(deadlineSlack)
	return d.set(d.at)
}

func (d *deadline) exactly(t time.Time) {
	d.at = t
	_ = d.set(t) // a read reports a connection that is broken
}
