// Package link is a connection between two agents that carries frames: a 4-byte
// length, a kind, and that many bytes. Sending never blocks, frames that gather
// during one write share the next, and a link that falls silent is closed. It
// imports nothing else of Lyra's.
package link

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"net"
	"sync"
	"time"

	"github.com/vmihailenco/msgpack/v5"
)

// Kind says what a frame holds. The numbers never change, and a frame of an unknown kind is skipped.
type Kind byte

// The kinds of frame.
const (
	ping Kind = iota
	// Hello is the first frame in each direction.
	Hello
	// Status is an agent's view of the shards.
	Status
	// Raft is a message between two members of a shard.
	Raft
	// Request and Reply are for a shard's leader, and from it.
	Request
	Reply
	// A snapshot is one SnapshotStart, any number of SnapshotRecords, and a SnapshotEnd.
	SnapshotStart
	SnapshotRecords
	SnapshotEnd
	// Outcome answers a snapshot, or a Hello that asks for something.
	Outcome
)

const (
	headerLen = 5
	pingEvery = time.Second
	// silenceLimit is how long a link may deliver nothing, pings included, before it counts as broken.
	silenceLimit = 5 * time.Second
	// bufferBytes is the size of the read buffer.
	bufferBytes = 64 << 10
	// trustedLen is the longest frame for which memory is taken before its bytes arrive.
	trustedLen = 2 << 20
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
	c := &Conn{raw: raw, reader: bufio.NewReaderSize(&watchedReader{Conn: raw}, bufferBytes), wake: make(chan struct{}, 1)}
	c.written.L = &c.mu
	go c.writeLoop()
	return c
}

// watchedReader fails after silenceLimit without a byte. It moves the deadline
// only now and then, since that costs more than a small read.
type watchedReader struct {
	net.Conn
	movedAt time.Time
}

func (r *watchedReader) Read(p []byte) (int, error) {
	if now := time.Now(); now.Sub(r.movedAt) > pingEvery/2 {
		r.movedAt = now
		if err := r.SetReadDeadline(now.Add(silenceLimit)); err != nil {
			return 0, err
		}
	}
	return r.Conn.Read(p)
}

// Read returns the next frame, whose payload is the caller's to keep.
func (c *Conn) Read() (Kind, []byte, error) {
	for {
		var header [headerLen]byte
		if _, err := io.ReadFull(c.reader, header[:]); err != nil {
			return 0, nil, err
		}
		payload, err := c.readPayload(int64(binary.BigEndian.Uint32(header[:])))
		if kind := Kind(header[4]); kind != ping || err != nil {
			return kind, payload, err
		}
	}
}

func (c *Conn) readPayload(n int64) ([]byte, error) {
	if n > trustedLen {
		payload := bytes.NewBuffer(make([]byte, 0, trustedLen))
		_, err := io.CopyN(payload, c.reader, n)
		return payload.Bytes(), err
	}
	payload := make([]byte, n)
	_, err := io.ReadFull(c.reader, payload)
	return payload, err
}

// Queue adds a frame, whose payload fill appends. It is written after the next Flush.
func (c *Conn) Queue(kind Kind, fill func(b []byte) []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return
	}
	start := len(c.queued)
	c.queued = fill(append(c.queued, 0, 0, 0, 0, byte(kind)))
	binary.BigEndian.PutUint32(c.queued[start:], uint32(len(c.queued)-start-headerLen))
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

// SendValue sends plain data as MessagePack.
func SendValue[T any](c *Conn, kind Kind, value *T) {
	payload, err := msgpack.Marshal(value)
	if err != nil {
		panic(err) // plain data cannot fail
	}
	c.Send(kind, payload)
}

// ReadValue reads what SendValue sent, and skips frames of other kinds.
func ReadValue[T any](c *Conn, want Kind) (*T, error) {
	for {
		kind, payload, err := c.Read()
		if err != nil {
			return nil, err
		}
		if kind == want {
			value := new(T)
			return value, msgpack.Unmarshal(payload, value)
		}
	}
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

func (c *Conn) writeLoop() {
	defer c.Close()
	pings := time.NewTicker(pingEvery)
	defer pings.Stop()
	var out []byte
	for open := true; open; {
		select {
		case <-c.wake:
		case <-pings.C:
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
