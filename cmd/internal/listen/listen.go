// Package listen is what every client port has in common: the bound on
// connections, TLS, the accept loop and a close that loses no reply.
package listen

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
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
	Log            *slog.Logger
}

// Port is one listening port. It is a net.Listener.
type Port struct {
	net.Listener
	opts Options
	// Refusal is written to a client over the limit, in the port's own protocol.
	Refusal []byte

	open, refusing atomic.Int64
	warnedAt       time.Time
	failing        atomic.Bool
}

// Open starts to listen. The error says what to do, and names the port by its flag.
func Open(opts Options, flag string, port int) (*Port, error) {
	address := net.JoinHostPort(opts.Bind, strconv.Itoa(port))
	l, err := net.Listen("tcp", address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("cannot listen on %s: address already in use; stop what has it, or choose another -%s (0 turns it off)", address, flag)
	} else if err != nil {
		return nil, fmt.Errorf("-%s: %w", flag, err)
	}
	return &Port{Listener: l, opts: opts}, nil
}

// Connections is the number of clients connected now.
func (p *Port) Connections() int { return int(p.open.Load()) }

// Accepting is false while the port cannot take connections, as when the
// process is out of file descriptors, and after Close.
func (p *Port) Accepting() bool { return !p.failing.Load() }

// Accept fails only once the port is closed.
func (p *Port) Accept() (net.Conn, error) {
	for {
		conn, err := p.Listener.Accept()
		p.failing.Store(err != nil)
		switch {
		case errors.Is(err, net.ErrClosed):
			return nil, err
		case err != nil:
			p.warn("cannot accept a connection", "error", err)
			time.Sleep(50 * time.Millisecond)
		case p.Connections() >= p.opts.MaxConnections:
			p.warn("refusing connections: the port has as many as -max-connections allows")
			p.refuse(conn)
		default:
			p.open.Add(1)
			tcp, _ := conn.(*net.TCPConn)
			return p.secure(&counted{TCPConn: tcp, port: p}), nil
		}
	}
}

func (p *Port) warn(message string, args ...any) {
	if time.Since(p.warnedAt) > 10*time.Second {
		p.warnedAt = time.Now()
		p.opts.Log.Warn(message, append(args, "address", p.Addr().String())...)
	}
}

func (p *Port) secure(conn net.Conn) net.Conn {
	if p.opts.TLS == nil {
		return conn
	}
	return tls.Server(conn, p.opts.TLS)
}

// maxRefusing bounds the connections that are kept only to be told no.
const maxRefusing = 64

// refusalTime has room for a TLS handshake on an agent that is overloaded.
const refusalTime = 5 * time.Second

func (p *Port) refuse(conn net.Conn) {
	if p.refusing.Load() >= maxRefusing {
		_ = conn.Close()
		return
	}
	p.refusing.Add(1)
	go func() {
		defer p.refusing.Add(-1)
		conn := p.secure(conn)
		_ = conn.SetDeadline(time.Now().Add(refusalTime))
		_, _ = conn.Write(p.Refusal)
		closeGently(conn)
	}()
}

type counted struct {
	*net.TCPConn
	port   *Port
	closed atomic.Bool
}

func (c *counted) Close() error {
	if !c.closed.Swap(true) {
		c.port.open.Add(-1)
	}
	return c.TCPConn.Close()
}

// Serve calls handle for each connection, and closes the connection after it.
// When ctx ends it closes the port, and returns once every handle has.
func (p *Port) Serve(ctx context.Context, handle func(context.Context, net.Conn)) {
	defer context.AfterFunc(ctx, func() { _ = p.Close() })()
	var handlers sync.WaitGroup
	defer handlers.Wait()
	for {
		conn, err := p.Accept()
		if err != nil {
			return
		}
		handlers.Go(func() {
			defer closeGently(conn)
			defer p.survivePanic(conn)
			handle(ctx, conn)
		})
	}
}

// survivePanic limits a bug in a front end to one connection, as net/http does.
func (p *Port) survivePanic(conn net.Conn) {
	if cause := recover(); cause != nil {
		p.opts.Log.Error("a connection's handler panicked",
			"client", conn.RemoteAddr().String(), "cause", fmt.Sprint(cause), "stack", string(debug.Stack()))
	}
}

const linger = 500 * time.Millisecond

// closeGently reads what the client is still sending. Closing with unread input
// resets the connection, which can destroy a last reply before the client reads it.
func closeGently(conn net.Conn) {
	_ = conn.SetDeadline(time.Now().Add(linger))
	if half, ok := conn.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		_, _ = io.Copy(io.Discard, conn)
	}
	_ = conn.Close()
}
