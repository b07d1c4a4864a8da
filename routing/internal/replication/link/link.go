// Package link is a connection between two agents that carries frames: a 4-byte
// length, a kind, and that many bytes. Sending never blocks, frames that gather
// during one write share the next, and a link that falls silent or is no longer
// read is closed. Of Lyra's packages it imports only mailbox/codec.
package link

import (
	"bufio"
	"net"
	"sync"
	"time"
)

const (
	pingEvery = time.Second
	// silenceLimit is how long a link may deliver nothing, pings included, before it counts as broken.
	silenceLimit = 5 * time.Second
	// stallLimit is how long the other end may take to read stallBytes. Its pings
	// go on while its reader is stuck, and all that is sent would pile up here.
	stallLimit = 30 * time.Second
	stallBytes = 1 << 20
	// bufferBytes is the size of the read buffer.
	bufferBytes = 64 << 10
)

// Conn is one link. One goroutine reads it, and any may send.
type Conn struct {
	raw    net.Conn
	reader *bufio.Reader
	wake   chan struct{}

	mu      sync.Mutex
	written sync.Cond
	queued  []byte
	writing int // bytes
	closed  bool
}

// New takes over a connection.
func New(raw net.Conn) *Conn {
	watched := &watchedConn{Conn: raw}
	c := &Conn{raw: watched, reader: bufio.NewReaderSize(watched, bufferBytes), wake: make(chan struct{}, 1)}
	c.written.L = &c.mu
	go c.writeLoop()
	return c
}

// watchedConn fails a read after silenceLimit, and a write after stallLimit. It moves
// the deadlines only now and then, since that costs more than a small read or write.
type watchedConn struct {
	net.Conn
	readAt, writtenAt time.Time
}

func (w *watchedConn) Read(p []byte) (int, error) {
	if now := time.Now(); now.Sub(w.readAt) > pingEvery/2 {
		w.readAt = now
		if err := w.SetReadDeadline(now.Add(silenceLimit)); err != nil {
			return 0, err
		}
	}
	return w.Conn.Read(p)
}

func (w *watchedConn) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		if now := time.Now(); now.Sub(w.writtenAt) > pingEvery/2 {
			w.writtenAt = now
			if err := w.SetWriteDeadline(now.Add(stallLimit)); err != nil {
				return written, err
			}
		}
		var n int
		n, err = w.Conn.Write(p[written:min(len(p), written+stallBytes)])
		written += n
	}
	return written, err
}

// Read returns the next frame, whose payload is the caller's to keep. After an error the link must be closed.
func (c *Conn) Read() (Kind, []byte, error) { return readFrame(c.reader) }

// Queue adds a frame, whose payload fill appends. It is written after the next Flush.
// One that the other end would refuse for its length closes the link.
func (c *Conn) Queue(kind Kind, fill func(b []byte) []byte) {
	if !c.queue(kind, fill) {
		c.Close()
	}
}

func (c *Conn) queue(kind Kind, fill func(b []byte) []byte) (ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.closed {
		c.queued, ok = appendFrame(c.queued, kind, fill)
	}
	return ok
}

// Flush has the queued frames written, and does not wait for that.
func (c *Conn) Flush() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// Send is Queue and Flush.
func (c *Conn) Send(kind Kind, payload []byte) {
	c.Queue(kind, func(b []byte) []byte { return append(b, payload...) })
	c.Flush()
}

// Backlog is the number of bytes that wait to be written.
func (c *Conn) Backlog() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.queued) + c.writing
}

// Drain waits until the Backlog is no more than a size. It fails if the link is closed first.
func (c *Conn) Drain(bytes int) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.queued)+c.writing > bytes && !c.closed {
		c.written.Wait()
	}
	if c.closed {
		return net.ErrClosed
	}
	return nil
}

// untilPing puts the pings of all links at the same moments, so that they wake an idle agent once.
func untilPing() time.Duration {
	now := time.Now()
	return now.Truncate(pingEvery).Add(pingEvery).Sub(now)
}

func (c *Conn) writeLoop() {
	defer c.Close()
	pings := time.NewTimer(untilPing())
	defer pings.Stop()
	var out []byte
	for open := true; open; {
		select {
		case <-c.wake:
		case <-pings.C:
			pings.Reset(untilPing())
			c.Queue(ping, func(b []byte) []byte { return b })
			out = nil // an idle link keeps no large buffer
		}
		if out, open = c.swap(out[:0]); len(out) > 0 {
			_, err := c.raw.Write(out)
			open = err == nil
		}
		c.mu.Lock()
		c.writing = 0
		c.written.Broadcast()
		c.mu.Unlock()
	}
}

func (c *Conn) swap(empty []byte) (out []byte, open bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	out, c.queued, c.writing = c.queued, empty, len(c.queued)
	return out, !c.closed
}

// Close drops what has not been written, and makes Read fail. It may be called again.
func (c *Conn) Close() {
	c.mu.Lock()
	wasClosed := c.closed
	c.closed, c.queued = true, nil
	c.written.Broadcast()
	c.mu.Unlock()
	if !wasClosed {
		c.Flush()
		go func() { _ = c.raw.Close() }() // TLS says goodbye, which can take seconds on a broken link
	}
}
