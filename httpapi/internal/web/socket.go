package web

import (
	"context"
	"net"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

// resetTime is how long the host of a client that has gone gets to say so.
const resetTime = 250 * time.Millisecond

type socketKey struct{}

// watchedSocket is what the agent's listeners accept, where the system can tell.
type watchedSocket interface {
	net.Conn
	PeerClosed() bool
}

// WithSocket lets the calls on a connection look at its socket.
func WithSocket(ctx context.Context, conn net.Conn) context.Context {
	for {
		wrapper, ok := conn.(interface{ NetConn() net.Conn })
		if !ok {
			return context.WithValue(ctx, socketKey{}, conn)
		}
		conn = wrapper.NetConn()
	}
}

// DeliverBodySurely is DeliverBody for a message that is acked once it is written.
//
// A write succeeds though the client left long ago, and the call's context may not
// know: its watcher races the take, and cannot see behind unread requests. A client
// that has closed only its sending side still reads, so only the reset that
// follows the write tells the two apart.
func (c *Call) DeliverBodySurely(d mailbox.Delivery) error {
	socket, known := c.Context().Value(socketKey{}).(watchedSocket)
	doubtful := known && socket.PeerClosed()
	err := c.DeliverBody(d)
	if err != nil || !doubtful {
		return err
	}
	time.Sleep(resetTime)
	if _, err = socket.Write(nil); err != nil {
		c.Session.Return([]mailbox.Delivery{d})
	}
	return err
}
