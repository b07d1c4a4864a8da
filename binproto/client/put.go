package client

import (
	"context"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/binproto/internal/wire"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

// putFormat includes a message's group, which the zero format leaves out.
var putFormat = codec.Format{Extended: true}

// Put adds a message to a mailbox, and returns its ID once it is on the disk. If
// several agents have a mailbox of this name, one of them gets it. Put never sends
// a message twice: see [ErrUnknownOutcome] and [Client.PutIdempotent].
func (c *Client) Put(ctx context.Context, name string, m Message) (id string, err error) {
	one, _ := idleSingles.Get().(*single)
	one.model = m.toModel()
	one.batch[0].Message = &one.model
	f := wire.Fields{Has: wire.Name | wire.Messages, Name: name, Messages: one.batch[:], Format: putFormat}
	if m.Delay > 0 {
		f.Has, f.Delays = f.Has|wire.Delays, []time.Duration{finite(m.Delay)}
	}
	r, err := c.once(ctx, wire.Put, &f)
	one.model = mailbox.Message{}
	idleSingles.Put(one)
	if len(r.ids) == 0 {
		return "", err
	}
	return r.ids[0], err
}

// single is a batch of one, which Put would else allocate each time.
type single struct {
	model mailbox.Message
	batch [1]mailbox.Delivery
}

var idleSingles = sync.Pool{New: func() any { return new(single) }}

// PutBatch is Put for several messages, all or none of which are added.
func (c *Client) PutBatch(ctx context.Context, name string, messages []Message) (ids []string, err error) {
	if len(messages) == 0 {
		return nil, nil
	}
	f := putOf(name, messages)
	r, err := c.once(ctx, wire.Put, &f)
	return r.ids, err
}

// PutIdempotent is PutBatch that is safe to repeat, as after [ErrUnknownOutcome].
// If the mailbox has had a put with this key within its IdempotencyWindow, nothing
// is added and the IDs are that put's, even if its messages have been acked since.
// A key is 1 to 255 bytes.
func (c *Client) PutIdempotent(ctx context.Context, name, key string, messages ...Message) (ids []string, err error) {
	if len(messages) == 0 {
		return nil, nil
	}
	f := putOf(name, messages)
	f.Has, f.IdempotencyKey = f.Has|wire.IdempotencyKey, key
	r, err := c.once(ctx, wire.Put, &f)
	return r.ids, err
}

// Publish gives a copy of a message to each mailbox that is subscribed to the
// topic, on any agent. The topic replaces the message's CorrelationID.
func (c *Client) Publish(ctx context.Context, topic string, m Message) error {
	m.CorrelationID = topic
	_, err := c.Put(ctx, ":publish", m)
	return err
}

func putOf(name string, messages []Message) wire.Fields {
	f := wire.Fields{Has: wire.Name | wire.Messages, Name: name, Messages: make([]mailbox.Delivery, len(messages)), Format: putFormat}
	for i := range messages {
		f.Messages[i].Message = new(messages[i].toModel())
		if messages[i].Delay <= 0 {
			continue
		}
		if f.Delays == nil {
			f.Has, f.Delays = f.Has|wire.Delays, make([]time.Duration, len(messages))
		}
		f.Delays[i] = finite(messages[i].Delay)
	}
	return f
}

// finite keeps a duration within what the agent takes.
func finite(d time.Duration) time.Duration { return min(max(d, 0), 100*365*24*time.Hour) }
