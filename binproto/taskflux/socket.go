package taskflux

import (
	"context"
	"net"
	"time"

	"github.com/lyra-mq/lyra/binproto/internal/sockopt"
)

// stopGrace is how long a stopping agent tries to write a connection's last reply.
const stopGrace = 2 * time.Second

// socket is a connection with deadlines that the end of ctx overrules.
type socket struct {
	net.Conn
	ctx     context.Context
	timeout time.Duration
	broken  error // why a write failed
	// unanswered says that something has been read since the last write.
	unanswered bool
}

// interrupt is called when ctx ends.
func (s *socket) interrupt() {
	_ = s.SetReadDeadline(time.Now())
	_ = s.SetWriteDeadline(time.Now().Add(stopGrace))
}

// setRequestDeadline gives the client the time of one request.
func (s *socket) setRequestDeadline() { s.readBy(time.Now().Add(s.timeout)) }

// clearReadDeadline lets the client be silent for ever.
func (s *socket) clearReadDeadline() { s.readBy(time.Time{}) }

func (s *socket) readBy(deadline time.Time) {
	if _ = s.SetReadDeadline(deadline); s.ctx.Err() != nil {
		s.interrupt()
	}
}

// setReplyDeadline gives the client the time of one request to accept what is written next.
func (s *socket) setReplyDeadline() {
	if _ = s.SetWriteDeadline(time.Now().Add(s.timeout)); s.ctx.Err() != nil {
		s.interrupt()
	}
}

// Read fails once a write has. What was read before is still served, so a
// client that sends a whole enqueue and leaves has its record stored.
func (s *socket) Read(p []byte) (int, error) {
	if s.broken != nil {
		return 0, net.ErrClosed
	}
	if s.unanswered { // The .NET client writes a packet's marker and its fields apart.
		sockopt.QuickAck(s.Conn)
	}
	n, err := s.Conn.Read(p)
	s.unanswered = n > 0
	return n, err
}

func (s *socket) Write(p []byte) (n int, err error) {
	s.unanswered = false
	n, s.broken = s.Conn.Write(p)
	return n, s.broken
}
