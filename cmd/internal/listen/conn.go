package listen

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"time"
)

// conn is a connection that counts against its port's limits until it is closed.
type conn struct {
	directConn
	port            *Port
	closed, dropped atomic.Bool
	stall           stall // only dropStalledPeers uses it
}

var errStalled = errors.New("the client has stopped reading")

func (c *conn) Read(p []byte) (int, error) {
	if c.dropped.Load() {
		return 0, errStalled
	}
	n, err := c.directConn.Read(p)
	if err != nil && c.dropped.Load() {
		err = errStalled
	}
	return n, err
}

// drop makes reads and writes fail, so that the front end ends the session.
// What has been written is still sent.
func (c *conn) drop() {
	c.dropped.Store(true)
	_ = c.CloseWrite()
	_ = c.SetDeadline(time.Now())
}

func (c *conn) Close() error {
	if c.closed.Swap(true) {
		return net.ErrClosed
	}
	defer c.port.remove(c)
	if c.dropped.Load() {
		select {
		case c.port.flushing <- struct{}{}:
			go c.flush()
			return nil
		default:
		}
	}
	return c.TCPConn.Close()
}

// flushTime is how long a dropped client has to read what was written to it.
const flushTime = time.Hour

// flush keeps a dropped client's socket until the client closes its end. A
// client that is only slow then still gets the messages that were acked by
// being written, which the system would discard soon after a close.
func (c *conn) flush() {
	defer func() { <-c.port.flushing }()
	defer time.AfterFunc(flushTime, func() { _ = c.TCPConn.Close() }).Stop()
	// The drop and the front end may still set deadlines, which must not end this.
	for err := os.ErrDeadlineExceeded; errors.Is(err, os.ErrDeadlineExceeded); {
		_ = c.SetReadDeadline(time.Time{})
		_, err = io.Copy(io.Discard, c.TCPConn)
	}
	_ = c.TCPConn.Close()
}

// How long closeGently waits: for a client that is silent, in a pause of one
// that is still sending, and in all.
const (
	silentLinger  = 500 * time.Millisecond
	sendingLinger = 2 * time.Second
	maxLinger     = 30 * time.Second
)

// closeGently reads what the client is still sending, and then closes. Closing
// with unread input resets the connection, and a client that writes all of a
// request before it reads would see that in place of the refusal. Once ctx has
// ended, the wait is no longer extended.
func closeGently(ctx context.Context, conn net.Conn) {
	defer func() { _ = conn.Close() }()
	start := time.Now()
	_ = conn.SetDeadline(start.Add(silentLinger))
	if half, ok := conn.(interface{ CloseWrite() error }); !ok || half.CloseWrite() != nil {
		return
	}
	for buffer := make([]byte, 4<<10); ; {
		if _, err := conn.Read(buffer); err != nil {
			return
		}
		if ctx.Err() == nil && time.Since(start) < maxLinger {
			_ = conn.SetReadDeadline(time.Now().Add(sendingLinger))
		}
	}
}
