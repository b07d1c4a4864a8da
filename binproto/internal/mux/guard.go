package mux

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lyra-mq/lyra/binproto/internal/sockopt"
)

// From yamux's specification.
const (
	headerBytes      = 12
	typeData         = 0
	typeWindowUpdate = 1
	typePing         = 2
	typeGoAway       = 3
	flagSYN          = 1
	flagRST          = 8
	window           = 256 << 10
)

const (
	maxUnansweredPings = 256
	// maxJoined is the largest body that is copied to leave with its header.
	maxJoined = 32 << 10
)

type header [headerBytes]byte

func (h *header) isPing() bool   { return h[1] == typePing && h[3]&flagSYN != 0 }
func (h *header) isPong() bool   { return h[1] == typePing && h[3]&flagSYN == 0 }
func (h *header) stream() uint32 { return binary.BigEndian.Uint32(h[4:]) }

func (h *header) bodyBytes() int64 {
	if h[1] != typeData {
		return 0
	}
	return int64(binary.BigEndian.Uint32(h[8:]))
}

// guard stands between yamux and the connection, and follows the frames.
// yamux reads on one goroutine, and writes on another.
type guard struct {
	conn    net.Conn
	timeout time.Duration
	unread  account
	streams streams
	pings   atomic.Int32
	abuse   atomic.Pointer[error]

	in       header
	inBytes  int   // how much of it has come
	bodyLeft int64 // of the frame that it began
	// frames counts those that are whole. timed is 1 more than its value when
	// the read deadline was set, or 0 without a deadline.
	frames, timed uint64

	out      []byte // a header that waits for its body
	bodyNext bool

	mu     sync.Mutex
	closed bool
	// resets has frames that yamux is to read as if the peer had sent them: see Stream.Drop.
	resets []byte
	// resetting says that resets is not empty, and spares each read the lock.
	resetting atomic.Bool
}

func (g *guard) Read(p []byte) (int, error) {
	n, err := g.read(p)
	if err != nil && n == 0 {
		g.streams.interrupt()
	}
	return n, err
}

func (g *guard) read(p []byte) (int, error) {
	if g.resetting.Load() && !g.midFrame() {
		return g.readResets(p), nil
	}
	// Nothing answers half a frame, or one that only opens a stream or widens its
	// window, so no reply would carry the acknowledgement.
	if g.midFrame() || g.in[1] == typeWindowUpdate {
		sockopt.QuickAck(g.conn)
	}
	g.timeFrame()
	n, err := g.conn.Read(p)
	if errors.Is(err, os.ErrDeadlineExceeded) && !g.isClosed() {
		return 0, g.drop("a frame took too long")
	}
	if reason := g.follow(p[:n]); reason != "" {
		return 0, g.drop(reason)
	}
	return n, err
}

// reset has yamux forget a stream, once it is between two of the peer's frames.
func (g *guard) reset(stream uint32) {
	frame := header{0, typeWindowUpdate, 0, flagRST}
	binary.BigEndian.PutUint32(frame[4:], stream)
	g.mu.Lock()
	defer g.mu.Unlock()
	g.resets = append(g.resets, frame[:]...)
	g.resetting.Store(true)
}

func (g *guard) readResets(p []byte) int {
	g.mu.Lock()
	defer g.mu.Unlock()
	n := copy(p, g.resets)
	g.resets = g.resets[n:]
	g.resetting.Store(len(g.resets) > 0)
	return n
}

func (g *guard) midFrame() bool { return g.inBytes > 0 || g.bodyLeft > 0 }

func (g *guard) drop(reason string) error {
	err := fmt.Errorf("%w: %s", ErrAbuse, reason)
	g.abuse.Store(&err)
	return err
}

// timeFrame gives a frame that has begun a deadline. A stream's own deadline
// cannot do that: yamux locks the stream while it waits for the rest.
func (g *guard) timeFrame() {
	var timed uint64
	if g.midFrame() {
		timed = g.frames + 1
	}
	if timed == g.timed {
		return
	}
	var deadline time.Time
	if g.timed = timed; timed != 0 {
		deadline = time.Now().Add(g.timeout)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.closed {
		_ = g.conn.SetReadDeadline(deadline)
	}
}

// follow passes over bytes that came in, and says what is wrong with them.
func (g *guard) follow(p []byte) (reason string) {
	for len(p) > 0 {
		if g.bodyLeft > 0 {
			n := min(g.bodyLeft, int64(len(p)))
			g.bodyLeft, p = g.bodyLeft-n, p[n:]
		} else {
			n := copy(g.in[g.inBytes:], p)
			if g.inBytes, p = g.inBytes+n, p[n:]; g.in[0] != 0 {
				return "the peer does not speak yamux"
			}
			if g.inBytes < headerBytes {
				return ""
			}
			g.inBytes, g.bodyLeft = 0, g.in.bodyBytes()
			switch {
			case g.bodyLeft > window:
				return "a frame is larger than a stream's window"
			case g.in.isPing() && g.pings.Add(1) > maxUnansweredPings:
				return "the peer sends pings faster than it reads the answers"
			case g.bodyLeft > 0 && !g.unread.add(g.in.stream(), int(g.bodyLeft)):
				return "the peer's streams hold too much that is not read yet"
			}
		}
		if g.bodyLeft == 0 {
			g.frames++
		}
	}
	return ""
}

// Write joins a header and its body, which yamux writes one after the other,
// into one packet and one system call.
func (g *guard) Write(p []byte) (int, error) {
	if !g.bodyNext && len(p) == headerBytes {
		h := (*header)(p)
		if h.isPong() {
			g.pings.Add(-1)
		}
		if g.bodyNext = h.bodyBytes() > 0; g.bodyNext && h.bodyBytes() <= maxJoined {
			g.out = append(g.out, p...)
			return len(p), nil
		}
		return g.conn.Write(p)
	}
	if g.bodyNext = false; len(g.out) == 0 {
		return g.conn.Write(p)
	}
	joined := append(g.out, p...)
	g.out = joined[:0]
	n, err := g.conn.Write(joined)
	return max(n-headerBytes, 0), err
}

// Close interrupts yamux's reading and writing.
func (g *guard) Close() error {
	g.streams.interrupt()
	g.mu.Lock()
	defer g.mu.Unlock()
	g.closed = true
	return g.conn.SetDeadline(time.Now())
}

func (g *guard) isClosed() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.closed
}
