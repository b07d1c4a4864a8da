package membership

import (
	"net"
	"slices"
	"sync"
)

// maxUnproven bounds, for each cluster port, the connections that have not shown
// the cluster's key. Idle strangers must not use up the store's file descriptors.
const maxUnproven = 64

// connLimit keeps at most maxUnproven connections. It closes the oldest to admit
// a new one, so that an agent gets in however many strangers wait.
type connLimit struct {
	mu    sync.Mutex
	conns []net.Conn // oldest first
}

func (l *connLimit) admit(conn net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.conns) == maxUnproven {
		_ = l.conns[0].Close()
		l.conns = slices.Delete(l.conns, 0, 1)
	}
	l.conns = append(l.conns, conn)
}

func (l *connLimit) release(conn net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.conns = slices.DeleteFunc(l.conns, func(other net.Conn) bool { return other == conn })
}

// limitedListener admits each connection before it accepts the next, so that not even a burst passes the limit.
type limitedListener struct {
	net.Listener
	limit *connLimit
}

func (l limitedListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err == nil {
		l.limit.admit(conn)
	}
	return conn, err
}

// limitedConn is a connection that counts against a limit until it is closed.
type limitedConn struct {
	net.Conn
	limit *connLimit
}

func (c limitedConn) Close() error {
	c.limit.release(c.Conn)
	return c.Conn.Close()
}
