package web

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// Take leases messages. Those that are ready are taken whatever has become of ctx,
// which should derive from the request's context; only a wait ends with it. That
// context also ends when a client closes just its sending side and reads on.
func (c *Call) Take(ctx context.Context, take routing.Take) ([]mailbox.Delivery, error) {
	immediate := take
	immediate.Wait = 0
	deliveries, err := c.Session.Take(c.Context(), immediate)
	if len(deliveries) > 0 || err != nil || take.Wait <= 0 {
		return deliveries, err
	}
	if deliveries, err = c.Session.Take(ctx, take); errors.Is(err, context.Canceled) {
		err = mailbox.ErrUnavailable.With("the wait ended because the agent is stopping, or the client closed its side of the connection")
	}
	return deliveries, err
}

// Deliver replies 200 with a body that holds messages which the call has taken.
// If they do not reach the client, they go back uncounted.
func (c *Call) Deliver(deliveries []mailbox.Delivery, contentType string, body []byte) error {
	mayBeGone := c.Request.Context().Err() != nil
	return c.deliver(deliveries, contentType, body, mayBeGone)
}

// DeliverBody is Deliver for one message whose body is the reply's.
func (c *Call) DeliverBody(d mailbox.Delivery) error {
	return c.Deliver([]mailbox.Delivery{d}, c.describeBody(d), d.Body)
}

// DeliverBodyChecked is DeliverBody for a message that is acked once it is written.
// It always asks the socket whether the client has closed, because the request's
// context learns that late, and not at all behind requests that are still unread.
func (c *Call) DeliverBodyChecked(d mailbox.Delivery) error {
	return c.deliver([]mailbox.Delivery{d}, c.describeBody(d), d.Body, true)
}

// deliver writes the reply. A write succeeds though the client left long ago, and a
// client that has closed only its sending side still reads. So if the client may be
// gone, deliver waits for the reset that tells the two apart.
func (c *Call) deliver(deliveries []mailbox.Delivery, contentType string, body []byte, mayBeGone bool) error {
	var socket watchedSocket
	if mayBeGone {
		conn, _ := c.connection()
		socket, _ = conn.socket.(watchedSocket)
	}
	closed := socket != nil && socket.PeerClosed()
	err := c.Send(http.StatusOK, contentType, body)
	if err == nil && closed {
		time.Sleep(resetTime)
		_, err = socket.Write(nil)
	}
	if err != nil {
		c.Session.Return(deliveries)
	}
	return err
}

// resetTime is how long to wait for the TCP reset from the host of a client that has gone.
const resetTime = 250 * time.Millisecond
