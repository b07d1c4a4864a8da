// Package client is how a Go program talks to its Lyra agent.
//
// A [Client] is safe for concurrent use, and a program needs only one: calls from
// all goroutines are pipelined on one connection. If that is lost, the Client
// reconnects, and calls wait for it until their contexts end.
//
// A message is on the agent's disk when [Client.Put] returns nil, and is then
// delivered at least once. A message that is taken stays leased until it is
// acked or nacked, or the connection ends.
package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lyra-mq/lyra/binproto/internal/wire"
)

const (
	defaultAddress = "127.0.0.1:8475"
	firstRedial    = 20 * time.Millisecond
	lastRedial     = 2 * time.Second
	// redialsPerLogLine makes an outage log about one line a minute.
	redialsPerLogLine = 30
)

// Options say how to connect. The zero value suits an agent without users or TLS.
type Options struct {
	User, Password string
	// TLS turns TLS on. An empty Config trusts the system's authorities.
	TLS *tls.Config
	// CAFile turns TLS on, and names a PEM file of the only authorities to trust.
	CAFile string
	// Logger is told what no call returns: handlers' errors, acks that failed, and
	// lost connections. If it is nil, only panics are logged, to [slog.Default].
	Logger *slog.Logger
}

// Client is a connection to an agent that reconnects by itself.
type Client struct {
	address string
	options Options
	log     *slog.Logger // never nil
	// ctx ends at Close.
	ctx         context.Context
	cancel      context.CancelFunc
	state       atomic.Pointer[state]
	maintaining sync.WaitGroup

	mu sync.Mutex
	// ephemeral has the mailboxes to declare again after a reconnect, with their patterns.
	ephemeral map[string]map[string]bool
}

// state is a connection, or why there is none.
type state struct {
	conn     *connection
	err      error
	replaced chan struct{}
}

// Dial connects to the agent's native port, and logs in. An empty address means
// 127.0.0.1:8475. It fails if the agent cannot be reached now; ctx does not
// matter once it has returned.
func Dial(ctx context.Context, address string, options Options) (*Client, error) {
	c := &Client{address: cmp.Or(address, defaultAddress), options: options, ephemeral: map[string]map[string]bool{}}
	c.log = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	var err error
	if c.options.TLS, err = tlsConfig(c.address, options); err != nil {
		return nil, err
	}
	conn, err := connect(ctx, c.address, c.options)
	if err != nil {
		return nil, err
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.setState(conn, nil)
	c.maintaining.Go(func() { c.maintain(conn) })
	return c, nil
}

func tlsConfig(address string, options Options) (*tls.Config, error) {
	if options.TLS == nil && options.CAFile == "" {
		return nil, nil
	}
	config := cmp.Or(options.TLS, &tls.Config{}).Clone()
	if config.ServerName == "" {
		config.ServerName, _, _ = net.SplitHostPort(address)
	}
	if options.CAFile == "" {
		return config, nil
	}
	pem, err := os.ReadFile(options.CAFile)
	if err != nil {
		return nil, fmt.Errorf("lyra: CA file: %w", err)
	}
	if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("lyra: CA file %s holds no PEM certificate", options.CAFile)
	}
	return config, nil
}

// Close ends the connection. Messages that were taken and not acked go back,
// ephemeral mailboxes are abandoned, and calls under way fail. It returns nil.
func (c *Client) Close() error {
	c.cancel()
	c.maintaining.Wait()
	return nil
}

func (c *Client) setState(conn *connection, err error) {
	if old := c.state.Swap(&state{conn, err, make(chan struct{})}); old != nil {
		close(old.replaced)
	}
}

// maintain replaces the connection whenever it ends, until Close.
func (c *Client) maintain(conn *connection) {
	defer c.setState(nil, ErrClosed)
	for conn != nil {
		select {
		case <-c.ctx.Done():
			conn.closeGracefully()
			return
		case <-conn.ctx.Done():
		}
		c.setState(nil, context.Cause(conn.ctx))
		c.log.Warn("lyra: lost the connection", "address", c.address, "error", context.Cause(conn.ctx))
		conn.close()
		conn = c.redial()
	}
}

// redial connects again, with back-off. It returns nil if the Client is closed first.
func (c *Client) redial() *connection {
	for attempt := 1; sleep(c.ctx, backoff(firstRedial, lastRedial, attempt)); attempt++ {
		conn, err := connect(c.ctx, c.address, c.options)
		if err == nil {
			c.restore(conn)
			c.setState(conn, nil)
			c.log.Info("lyra: reconnected", "address", c.address)
			return conn
		}
		c.setState(nil, err)
		if attempt%redialsPerLogLine == 1 && c.ctx.Err() == nil {
			c.log.Warn("lyra: cannot reconnect yet", "address", c.address, "attempt", attempt, "error", err)
		}
	}
	return nil
}

// backoff doubles from first to last, less up to a quarter at random, so that
// those who failed together do not all come back together.
func backoff(first, last time.Duration, attempt int) time.Duration {
	d := min(first<<min(max(attempt-1, 0), 20), last)
	return d - rand.N(d/4)
}

// sleep reports whether ctx outlasted d.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// connection waits for one that is not known to have ended.
func (c *Client) connection(ctx context.Context) (*connection, error) {
	for {
		s := c.state.Load()
		switch {
		case c.ctx.Err() != nil:
			return nil, ErrClosed
		case s.conn != nil && s.conn.ctx.Err() == nil:
			return s.conn, nil
		case errors.Is(s.err, ErrDenied): // waiting will not help
			return nil, s.err
		}
		select {
		case <-s.replaced:
		case <-ctx.Done():
			if s.err == nil {
				return nil, ctx.Err()
			}
			return nil, fmt.Errorf("%w, while reconnecting after: %s", ctx.Err(), s.err.Error())
		}
	}
}

// once makes a request that must not take effect twice. It is made again only
// if it never left this process.
func (c *Client) once(ctx context.Context, t wire.Type, f *wire.Fields) (reply, error) {
	for {
		conn, err := c.connection(ctx)
		if err != nil {
			return reply{}, err
		}
		if r, err := conn.call(ctx, t, f); !errors.Is(err, errNotSent) {
			return r, err
		}
	}
}

// retry makes a request that can be repeated, until the agent has answered it.
func (c *Client) retry(ctx context.Context, t wire.Type, f *wire.Fields) error {
	_, err := c.retryForReply(ctx, t, f)
	return err
}

func (c *Client) retryForReply(ctx context.Context, t wire.Type, f *wire.Fields) (reply, error) {
	for attempt := 1; ; attempt++ {
		r, err := c.once(ctx, t, f)
		if !isTransient(err) || !sleep(ctx, backoff(firstRedial, lastRedial, attempt)) {
			return r, withContext(ctx, err)
		}
	}
}
