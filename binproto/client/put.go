package client

import (
	"context"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/binproto/internal/wire"
	"github.com/lyra-mq/lyra/mailbox"
)

// Put adds a message to a mailbox on any agent, and returns its ID once it is on
// the disk. It never sends a message twice: see [ErrUnknownOutcome].
func (c *Client) Put(ctx context.Context, name string, m Message) (id string, err error) {
	one, _ := idleSingles.Get().(*single)
	one.model = m.toModel()
	one.batch[0].Message = &one.model
	f := wire.Fields{Has: wire.Name | wire.Messages, Name: name, Messages: one.batch[:]}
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

// Publish gives a copy of a message to each mailbox that is subscribed to the
// topic, on any agent. The topic replaces the message's CorrelationID.
func (c *Client) Publish(ctx context.Context, topic string, m Message) error {
	m.CorrelationID = topic
	_, err := c.Put(ctx, ":publish", m)
	return err
}

func putOf(name string, messages []Message) wire.Fields {
	f := wire.Fields{Has: wire.Name | wire.Messages, Name: name, Messages: make([]mailbox.Delivery, len(messages))}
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
