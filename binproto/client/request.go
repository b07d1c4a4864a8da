package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"

	"github.com/lyra-mq/lyra/binproto/internal/wire"
	"github.com/lyra-mq/lyra/mailbox"
)

const (
	replyPrefix = "reply."
	replyWindow = 256
)

// Request puts a message, and waits for the one that its taker passes to
// [Client.Reply]. It sets the message's ReplyTo and CorrelationID. Replies come
// through one ephemeral mailbox, whose name begins with "reply.".
//
// If ctx or the connection ends after the put, the error is [ErrUnknownOutcome]:
// the request may still be served, and its reply is dropped.
func (c *Client) Request(ctx context.Context, name string, m Message) (Message, error) {
	for {
		conn, err := c.connection(ctx)
		if err != nil {
			return Message{}, err
		}
		if answer, err := conn.request(ctx, name, m); !errors.Is(err, errNotSent) {
			return answer, err
		}
	}
}

// Reply answers a delivery that came from [Client.Request]. It does not ack it.
// If the requester has gone, there is nobody to tell, and it returns nil.
func (c *Client) Reply(ctx context.Context, request *Delivery, m Message) error {
	// A system name would let the requester give commands with this user's rights.
	if request.ReplyTo == "" || mailbox.IsSystem(request.ReplyTo) {
		return fmt.Errorf("%w: the message's ReplyTo does not name a mailbox", ErrInvalid)
	}
	m.CorrelationID = request.CorrelationID
	if _, err := c.Put(ctx, request.ReplyTo, m); !errors.Is(err, ErrNoMailbox) {
		return err
	}
	return nil
}

// replies has a connection's inbox, from the first request on.
type replies struct {
	mu    sync.Mutex
	name  string // the same for each inbox, so that one that fails leaves no mailbox behind
	inbox *inbox
}

// inbox is an ephemeral mailbox, and the requests that wait for it.
type inbox struct {
	name string
	// err is set before ended is closed.
	declared, ended chan struct{}
	err             error
	waiting         sync.Map // of chan Message, by correlation ID
}

func (c *connection) request(ctx context.Context, name string, m Message) (Message, error) {
	in := c.inbox()
	select {
	case <-in.declared:
	case <-in.ended:
		if errors.Is(in.err, ErrUnknownOutcome) && c.ctx.Err() != nil {
			return Message{}, errNotSent
		}
		return Message{}, in.err
	case <-ctx.Done():
		return Message{}, ctx.Err()
	}
	m.ReplyTo, m.CorrelationID = in.name, rand.Text()
	answer := make(chan Message, 1)
	in.waiting.Store(m.CorrelationID, answer)
	defer in.waiting.Delete(m.CorrelationID)
	f := putOf(name, []Message{m})
	if _, err := c.call(ctx, wire.Put, &f); err != nil {
		return Message{}, err
	}
	select {
	case m := <-answer:
		return m, nil
	case <-in.ended:
		return Message{}, fmt.Errorf("%w: the mailbox for the reply has gone: %s", ErrUnknownOutcome, in.err.Error())
	case <-ctx.Done():
		return Message{}, fmt.Errorf("%w: no reply: %w", ErrUnknownOutcome, ctx.Err())
	}
}

func (c *connection) inbox() *inbox {
	c.replies.mu.Lock()
	defer c.replies.mu.Unlock()
	if c.replies.inbox == nil {
		c.replies.name = cmp.Or(c.replies.name, replyPrefix+rand.Text())
		c.replies.inbox = &inbox{name: c.replies.name, declared: make(chan struct{}), ended: make(chan struct{})}
		go c.serveInbox(c.replies.inbox)
	}
	return c.replies.inbox
}

func (c *connection) serveInbox(in *inbox) {
	_, err := c.call(context.Background(), wire.Ephemeral, named(in.name))
	if err == nil {
		close(in.declared)
		err = newConsumer(replyWindow, handler{mailbox: in.name, handle: in.receive}).run(context.Background(), c)
	}
	c.replies.mu.Lock()
	c.replies.inbox = nil // the next request makes another
	c.replies.mu.Unlock()
	if in.err = err; err == nil { // only Close ends a consume without an error
		in.err = ErrClosed
	}
	close(in.ended)
}

func (in *inbox) receive(_ context.Context, d *Delivery) error {
	if waiting, ok := in.waiting.LoadAndDelete(d.CorrelationID); ok {
		answer, _ := waiting.(chan Message)
		answer <- d.Message
	}
	return nil
}
