package lineproto

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// stopGrace is how long a stopping agent tries to write a connection's last replies.
const stopGrace = 2 * time.Second

// connection has two goroutines. One reads requests and starts them, and never
// waits for their outcome; the other writes.
type connection struct {
	ctx    context.Context
	cancel context.CancelFunc
	server *Server
	conn   net.Conn
	in     *lineReader
	out    *output

	// hungUp says that the client has closed its side, and perhaps the whole connection.
	hungUp atomic.Bool

	session  *routing.Session // nil until the login
	pipeline routing.Pipeline

	// consumers is written with the server locked too. Only the reader adds to it.
	mu        sync.Mutex
	consumers map[string]*consumer
}

func newConnection(ctx context.Context, s *Server, conn net.Conn) *connection {
	c := &connection{server: s, conn: conn, consumers: map[string]*consumer{}}
	c.ctx, c.cancel = context.WithCancel(ctx)
	c.in = newLineReader(c.ctx, conn, s.router.Limits())
	c.out = newOutput(c)
	return c
}

func (c *connection) serve() {
	defer c.cancel()
	defer context.AfterFunc(c.ctx, c.interrupt)()
	defer c.in.releaseMemory()
	if c.server.router.NeedsLogin() { // or a client could stay without a login by not reading its refusals
		c.writeBy(c.in.loginBy.Add(stopGrace))
	} else {
		_ = c.login("", "")
	}
	var writer sync.WaitGroup
	writer.Go(c.out.run)
	defer c.finish(&writer)

	for first := true; ; first = false {
		c.out.waitForSpace()
		line, err := c.in.next(c.session)
		if first && looksLikeHTTP(line) {
			c.server.refusals.warn("http-request", "dropped an HTTP request on the line port", "client", c.conn.RemoteAddr().String())
			return
		}
		if err != nil {
			c.hungUp.Store(errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF))
			if _, ours := errors.AsType[*mailbox.Error](err); ours || errors.Is(err, io.ErrUnexpectedEOF) {
				c.out.expect(brokenID(line), false).finish(err)
			}
			return
		}
		c.handle(line)
		c.in.releaseMemory() // now, because a client that does not read could keep it for ever
	}
}

func (c *connection) interrupt() {
	_ = c.conn.SetReadDeadline(time.Now())
	_ = c.conn.SetWriteDeadline(time.Now().Add(stopGrace))
}

// writeBy sets the write deadline, unless interrupt has set its own.
func (c *connection) writeBy(deadline time.Time) {
	if _ = c.conn.SetWriteDeadline(deadline); c.ctx.Err() != nil {
		c.interrupt()
	}
}

// looksLikeHTTP spots a browser that a web page has aimed at this port, with
// requests of its choosing in the body.
func looksLikeHTTP(line string) bool {
	_, rest, _ := strings.Cut(line, " ")
	target, version, _ := strings.Cut(rest, " ")
	return actions[target] == nil && strings.HasPrefix(version, "HTTP/")
}

// brokenID is the request ID of a line that did not end.
func brokenID(line string) string {
	if id, _, ok := strings.Cut(line, " "); ok && usableID(id) {
		return id
	}
	return noID
}

func (c *connection) login(user, password string) (err error) {
	login := routing.Login{User: user, Password: password, Who: whoPrefix + c.conn.RemoteAddr().String()}
	if c.session, err = c.server.router.Open(c.ctx, login); err == nil {
		c.pipeline = c.session.Pipeline()
	}
	return err
}

// finish lets everything that was sent take effect, and be answered, before
// the disconnect does. The client may have closed only its own side.
func (c *connection) finish(writer *sync.WaitGroup) {
	c.writeBy(time.Now().Add(c.server.router.Limits().RequestTimeout))
	if c.session != nil {
		defer c.session.Close()
		c.pipeline.Drain() // the messages that its own requests set going are then on their way
	}
	c.out.close()
	writer.Wait()
	for _, k := range c.allConsumers() {
		k.close(nil)
	}
}

func (c *connection) consumer(id string) *consumer {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.consumers[id]
}

func (c *connection) consumerCount() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.consumers)
}

func (c *connection) allConsumers() (all []*consumer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, k := range c.consumers {
		all = append(all, k)
	}
	return all
}
