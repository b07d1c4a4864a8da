// Package listen is what every client port has in common: the bounds on
// connections, TLS, the accept loop, the search for peers that have gone, and a
// close that loses no reply.
package listen

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"runtime/debug"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// Options are shared by all of an agent's ports.
type Options struct {
	Bind string
	// TLS may be nil.
	TLS *tls.Config
	// MaxConnections applies to each port, so that a flood on one leaves the others open.
	MaxConnections int
	// Budget bounds the connections of all ports together.
	Budget *Budget
	Log    *slog.Logger
}

// Port is one listening port.
type Port struct {
	// Refusal is written to a client over the limit, in the port's own protocol.
	Refusal []byte

	listener   net.Listener
	opts       Options
	checkEvery time.Duration // for stalled peers
	failing    atomic.Bool
	// refusing and flushing are semaphores for sockets that are no longer served:
	// those that are being told no, and those of stalled peers.
	refusing, flushing chan struct{}

	mu       sync.Mutex
	conns    map[*conn]bool
	warnedAt map[string]time.Time // by message
}

// Open starts to listen. The error says what to do, and names the port by its flag.
func Open(opts Options, flag string, port int) (*Port, error) {
	address := net.JoinHostPort(opts.Bind, strconv.Itoa(port))
	config := net.ListenConfig{KeepAliveConfig: keepAlive}
	config.SetMultipathTCP(false) // its sockets lack options that setUserTimeout needs
	l, err := config.Listen(context.Background(), "tcp", address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("cannot listen on %s: address already in use; stop what has it, or choose another -%s (0 turns it off)", address, flag)
	} else if err != nil {
		return nil, fmt.Errorf("-%s: %w", flag, err)
	}
	return &Port{
		listener: l, opts: opts, checkEvery: stallCheckInterval,
		refusing: make(chan struct{}, opts.Budget.closing), flushing: make(chan struct{}, opts.Budget.closing),
		conns: map[*conn]bool{}, warnedAt: map[string]time.Time{},
	}, nil
}

// Addr is the address on which the port listens.
func (p *Port) Addr() net.Addr { return p.listener.Addr() }

// Connections is the number of clients connected now.
func (p *Port) Connections() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.conns)
}

// Accepting is false while the port cannot take connections, as when the
// system is out of file descriptors, and once it is closed.
func (p *Port) Accepting() bool { return !p.failing.Load() }

// Serve calls handle for each connection, and closes the connection after it.
// When ctx ends it closes the port, and returns once every handle has.
func (p *Port) Serve(ctx context.Context, handle func(context.Context, net.Conn)) {
	defer context.AfterFunc(ctx, func() { _ = p.listener.Close() })()
	var running sync.WaitGroup
	defer running.Wait()
	running.Go(func() { p.dropStalledPeers(ctx) })
	for {
		socket, err := p.listener.Accept()
		p.failing.Store(err != nil)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			p.Warn("cannot accept a connection", "error", err)
			time.Sleep(50 * time.Millisecond)
			continue
		}
		tcp, _ := socket.(*net.TCPConn)
		c := &conn{port: p}
		c.init(tcp)
		if err := p.add(c); err != nil {
			p.Warn("refusing connections: " + err.Error())
			p.refuse(ctx, socket)
			continue
		}
		running.Go(func() {
			c.setUserTimeout(userTimeout)
			conn := p.secure(c)
			defer closeGently(ctx, conn)
			defer p.survivePanic(conn)
			handle(ctx, conn)
		})
	}
}

var (
	errPortFull      = errors.New("the port has as many as -max-connections allows")
	errNoDescriptors = errors.New("the limit on open files allows no more")
)

func (p *Port) add(c *conn) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.conns) >= p.opts.MaxConnections {
		return errPortFull
	}
	if !p.opts.Budget.take(len(p.conns)) {
		return errNoDescriptors
	}
	p.conns[c] = true
	return nil
}

func (p *Port) remove(c *conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.conns, c)
	p.opts.Budget.release(len(p.conns))
}

// warnInterval is the least time between two log lines with the same message.
const warnInterval = 10 * time.Second

// Warn logs something that clients can cause, at a bounded rate. What varies
// belongs in args, and not in message.
func (p *Port) Warn(message string, args ...any) {
	p.mu.Lock()
	due := time.Since(p.warnedAt[message]) > warnInterval
	if due {
		p.warnedAt[message] = time.Now()
	}
	p.mu.Unlock()
	if due {
		p.opts.Log.Warn(message, append(args, "address", p.Addr().String())...)
	}
}

func (p *Port) secure(conn net.Conn) net.Conn {
	if p.opts.TLS == nil {
		return conn
	}
	return tls.Server(conn, p.opts.TLS)
}

// refusalTime has room for a TLS handshake on an agent that is overloaded.
const refusalTime = 5 * time.Second

func (p *Port) refuse(ctx context.Context, socket net.Conn) {
	select {
	case p.refusing <- struct{}{}:
	default:
		if p.opts.TLS == nil {
			_, _ = socket.Write(p.Refusal) // a new socket has room, so this does not wait
		}
		_ = socket.Close()
		return
	}
	go func() {
		defer func() { <-p.refusing }()
		conn := p.secure(socket)
		_ = conn.SetDeadline(time.Now().Add(refusalTime))
		_, _ = conn.Write(p.Refusal)
		closeGently(ctx, conn)
	}()
}

// survivePanic limits a bug in a front end to one connection, as net/http does.
func (p *Port) survivePanic(conn net.Conn) {
	if cause := recover(); cause != nil {
		p.opts.Log.Error("a connection's handler panicked",
			"client", conn.RemoteAddr().String(), "cause", fmt.Sprint(cause), "stack", string(debug.Stack()))
	}
}
