// Package mux is yamux, made safe to face a peer that does not play along. By
// itself, yamux starts a goroutine for each ping, waits without a deadline for
// the rest of a frame, buffers 256 KiB for each stream with no bound on the sum,
// and lets waiting streams spin while a session ends. It imports only package sockopt.
package mux

import (
	"errors"
	"io"
	"log/slog"
	"net"
	"time"

	"github.com/hashicorp/yamux"
)

// Config is for one side of a session.
type Config struct {
	// Timeout is how long the peer has to finish a frame, to accept one, to
	// answer a ping, and to close its side of a stream after ours.
	Timeout time.Duration
	// KeepAlive is the time between pings.
	KeepAlive time.Duration
	// Budget may be nil.
	Budget *Budget
	// Log gets yamux's remarks at the debug level, since a peer can cause any number.
	Log *slog.Logger
}

// ErrAbuse marks the end of a session whose peer broke a limit or the protocol.
var ErrAbuse = errors.New("dropped the connection")

// Session is a yamux session. Its end leaves the connection for its owner to close.
type Session struct {
	yamux *yamux.Session
	guard *guard
}

// Server starts the side that accepts streams.
func Server(conn net.Conn, config Config) *Session { return start(conn, config, yamux.Server) }

// Client starts the side that opens streams.
func Client(conn net.Conn, config Config) *Session { return start(conn, config, yamux.Client) }

func start(conn net.Conn, config Config, side func(io.ReadWriteCloser, *yamux.Config) (*yamux.Session, error)) *Session {
	c := yamux.DefaultConfig() // its backlog of 256 streams must be the same on both sides
	c.KeepAliveInterval, c.ConnectionWriteTimeout, c.StreamCloseTimeout = config.KeepAlive, config.Timeout, config.Timeout
	c.LogOutput, c.Logger = nil, slog.NewLogLogger(config.Log.Handler(), slog.LevelDebug)
	g := &guard{conn: conn, timeout: config.Timeout, unread: account{budget: config.Budget}}
	session, err := side(g, c)
	if err != nil {
		panic(err) // only a wrong Config causes it
	}
	return &Session{session, g}
}

// Accept waits for the peer's next stream. An error is why the session has ended.
func (s *Session) Accept() (*Stream, error) {
	stream, err := s.yamux.AcceptStream()
	if errors.Is(err, yamux.ErrSessionShutdown) {
		if abuse := s.guard.abuse.Load(); abuse != nil {
			err = *abuse
		}
	}
	return s.guard.wrap(stream), err
}

// Open starts a stream.
func (s *Session) Open() (*Stream, error) {
	stream, err := s.yamux.OpenStream()
	return s.guard.wrap(stream), err
}

// Close returns once the session has let go of the connection.
func (s *Session) Close() {
	s.guard.streams.interrupt()
	_ = s.yamux.Close()
	s.guard.unread.close()
}

// IsReset reports whether an error ends only its stream, and not the session.
func IsReset(err error) bool {
	return errors.Is(err, yamux.ErrConnectionReset) || errors.Is(err, yamux.ErrStreamClosed)
}

// IsTimeout reports whether an error is that of a stream's deadline.
func IsTimeout(err error) bool { return errors.Is(err, yamux.ErrTimeout) }

// Refusal is a "go away" frame, which is all that can be said without a session.
func Refusal() []byte {
	const internalError = 2
	return []byte{0, typeGoAway, headerBytes - 1: internalError}
}
