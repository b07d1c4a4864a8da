package quickhttp

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"
)

// ErrorReply returns a whole last reply, with the API's form of an error, for
// a request that reaches no handler. headers are further lines, without CRLF.
func ErrorReply(status int, cause string, headers ...string) []byte {
	body := fmt.Sprintf(`{"error":%q}`+"\n", cause)
	headers = append([]string{"Connection: close", "Content-Type: application/json", fmt.Sprint("Content-Length: ", len(body))}, headers...)
	return fmt.Appendf(nil, "HTTP/1.1 %d %s\r\n%s\r\n\r\n%s", status, http.StatusText(status), strings.Join(headers, "\r\n"), body)
}

var headTooSlow = ErrorReply(http.StatusRequestTimeout, "limit reached: the request took too long to arrive (-request-timeout)")

// passedConn is a connection as net/http sees it.
type passedConn struct {
	net.Conn
	unread      []byte // what the fast path had read
	framer      framer
	headTimeout time.Duration

	mu           sync.Mutex
	readDeadline time.Time
	closed       chan struct{}
}

func (p *passedConn) Read(b []byte) (n int, err error) {
	for n == 0 && err == nil && len(b) > 0 {
		if len(p.unread) > 0 {
			n = copy(b, p.unread)
			p.unread = p.unread[n:]
		} else {
			n, err = p.readSocket(b)
		}
		n = p.framer.filter(b[:n])
	}
	return n, err
}

func (p *passedConn) readSocket(b []byte) (int, error) {
	awaited := p.framer.state == inHead && p.awaitHead()
	if p.isClosed() {
		return 0, net.ErrClosed
	}
	if p.framer.state != betweenRequests {
		ackNow(p.Conn)
	}
	n, err := p.Conn.Read(b)
	if awaited && errors.Is(err, os.ErrDeadlineExceeded) {
		_ = p.SetWriteDeadline(time.Now().Add(StopGrace))
		_, _ = p.Write(headTooSlow)
		_ = p.Close() // or net/http could add a 400 for a line that was cut short
	}
	return n, err
}

// awaitHead reports whether net/http is waiting for the rest of a head. It also
// reads while a handler runs, to notice a hang-up, but then without a deadline,
// or with one from 1970 to call that read off.
func (p *passedConn) awaitHead() bool {
	p.mu.Lock()
	deadline := p.readDeadline
	p.mu.Unlock()
	if time.Since(deadline) > 24*time.Hour {
		return false
	}
	// Until it has four bytes, net/http takes the connection for idle.
	if limit := time.Now().Add(p.headTimeout); deadline.After(limit) {
		_ = p.SetReadDeadline(limit)
	}
	return true
}

func (p *passedConn) Write(b []byte) (int, error) {
	if p.isClosed() {
		return 0, net.ErrClosed
	}
	return p.Conn.Write(b)
}

func (p *passedConn) SetReadDeadline(t time.Time) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.isClosed() {
		return net.ErrClosed
	}
	p.readDeadline = t
	return p.Conn.SetReadDeadline(t)
}

// NetConn is as in tls.Conn.
func (p *passedConn) NetConn() net.Conn { return p.Conn }

// CloseWrite lets net/http end its reply to a refused upload.
func (p *passedConn) CloseWrite() error {
	if half, ok := p.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return nil
}

// Close ends net/http's use of the connection, and leaves the socket open. Its
// owner can then read the rest of a refused request, where net/http would reset
// the connection after half a second.
func (p *passedConn) Close() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.isClosed() {
		_ = p.SetDeadline(time.Now()) // for reads and writes that are under way
		close(p.closed)
	}
	return nil
}

func (p *passedConn) isClosed() bool {
	select {
	case <-p.closed:
		return true
	default:
		return false
	}
}

// passedTLSConn has the method from which net/http fills in Request.TLS.
type passedTLSConn struct {
	*passedConn
	secure *tls.Conn
}

func (p passedTLSConn) ConnectionState() tls.ConnectionState { return p.secure.ConnectionState() }
