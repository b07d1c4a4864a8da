package mux

import (
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/yamux"

	"github.com/lyra-mq/lyra/binproto/internal/sockopt"
)

// Stream is a yamux stream whose unread bytes count against the Budget.
type Stream struct {
	raw   *yamux.Stream
	guard *guard
}

// streams is a session's open streams.
//
// From the moment that a yamux session ends until it gets round to a stream,
// whoever waits on that stream spins. A thousand of them keep it from getting
// round for minutes. A deadline that has passed gets them out.
type streams struct {
	ended atomic.Bool

	mu   sync.Mutex
	open map[*yamux.Stream]bool
}

func (ss *streams) interrupt() {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	if ss.ended.Swap(true) {
		return
	}
	for raw := range ss.open {
		_ = raw.SetDeadline(time.Now())
	}
}

func (g *guard) wrap(raw *yamux.Stream) *Stream {
	if raw == nil {
		return nil
	}
	ss := &g.streams
	ss.mu.Lock()
	defer ss.mu.Unlock()
	if ss.open == nil {
		ss.open = map[*yamux.Stream]bool{}
	}
	ss.open[raw] = true
	s := &Stream{raw, g}
	s.stayInterrupted()
	return s
}

func (s *Stream) stayInterrupted() {
	if s.guard.streams.ended.Load() {
		_ = s.raw.SetDeadline(time.Now())
	}
}

// SetReadDeadline bounds waits for data. What has come can be read after it.
func (s *Stream) SetReadDeadline(t time.Time) {
	_ = s.raw.SetReadDeadline(t)
	s.stayInterrupted()
}

// SetWriteDeadline bounds waits for the peer's window.
func (s *Stream) SetWriteDeadline(t time.Time) {
	_ = s.raw.SetWriteDeadline(t)
	s.stayInterrupted()
}

// Write counts, with an error, every byte that the peer may have. yamux reports
// a frame as failed if the session ends just after it was written.
func (s *Stream) Write(p []byte) (int, error) {
	n, err := s.raw.Write(p)
	if errors.Is(err, yamux.ErrSessionShutdown) || errors.Is(err, yamux.ErrConnectionWriteTimeout) {
		n = min(n+window, len(p))
	}
	return n, err
}

// Read returns all that has come, also after the end of the session.
func (s *Stream) Read(p []byte) (int, error) {
	n, err := s.raw.Read(p)
	if IsTimeout(err) && s.guard.streams.ended.Load() {
		// The deadline may have won over the notice of the last data.
		if n, err = s.raw.Read(p); IsTimeout(err) {
			err = io.EOF
		}
	}
	s.guard.unread.remove(s.raw.StreamID(), n)
	// yamux would keep a buffer as large as the largest burst. That is worth it
	// for the first stream, which is the only one of a client that pipelines.
	if s.raw.StreamID() > 1 {
		s.raw.Shrink()
	}
	return n, err
}

// ExpectMore says that the next Read is for the rest of a request. If that has yet
// to come, the start is acknowledged at once: see sockopt.QuickAck.
func (s *Stream) ExpectMore() {
	if !s.guard.unread.holds(s.raw.StreamID()) {
		sockopt.QuickAck(s.guard.conn)
	}
}

// Drop closes our side, and frees the stream without waiting for the peer to close
// its own. yamux has no call for that, so it is shown a reset from the peer. Reads
// fail from then on, which is after the session has next received something.
func (s *Stream) Drop() {
	_ = s.raw.Close()
	s.guard.reset(s.raw.StreamID())
}

// Finish closes our side, and drops what the peer sends until it closes its
// own: a peer that writes a whole request before it reads would else be stuck.
func (s *Stream) Finish() {
	_ = s.raw.Close()
	s.SetReadDeadline(time.Time{})
	_, _ = io.Copy(io.Discard, s)
	s.guard.unread.remove(s.raw.StreamID(), window) // what a reset left behind
	ss := &s.guard.streams
	ss.mu.Lock()
	defer ss.mu.Unlock()
	delete(ss.open, s.raw)
}
