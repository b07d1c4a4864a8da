package client

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/lyra-mq/lyra/binproto/internal/wire"
	"github.com/lyra-mq/lyra/mailbox"
)

// Peeked is a message that was looked at, and not leased.
type Peeked struct {
	Message
	ID string
	// State is "ready", "leased" or "delayed".
	State string
	// Due is when a delayed message becomes ready. It is zero for any other.
	Due time.Time
	// Deliveries counts those so far.
	Deliveries int
	// Topic is what the message was published to, if it was.
	Topic string
}

// Peek shows up to limit messages of a mailbox in order of arrival, whatever their
// state. It starts after the message with the ID after, or at the first if that is
// empty. It returns fewer if they are large, so the end is an empty result.
func (c *Client) Peek(ctx context.Context, name, after string, limit int) ([]Peeked, error) {
	if limit < 1 {
		return nil, fmt.Errorf("%w: a peek's limit must be at least 1", ErrInvalid)
	}
	f := wire.Fields{Has: wire.Name | wire.Max, Name: name, Max: limit}
	if after != "" {
		var err error
		if f.After, _, err = parseID(after); err != nil {
			return nil, err
		}
		f.Has |= wire.After
	}
	r, err := c.retryForReply(ctx, wire.Peek, &f)
	if err != nil {
		return nil, err
	}
	peeked := make([]Peeked, len(r.messages))
	for i, d := range r.messages {
		peeked[i] = Peeked{
			Message: fromModel(d.Message), ID: d.ID.String(), State: string(d.Phase), Due: d.ReadyAt,
			Deliveries: d.Deliveries, Topic: d.Topic,
		}
	}
	return peeked, nil
}

// Remove deletes the message with this ID, whether it is ready, delayed or leased.
// If it is not there, the error is [ErrNoMessage].
func (c *Client) Remove(ctx context.Context, id string) (err error) {
	f := wire.Fields{Has: wire.MessageID}
	if f.MessageID, f.Token, err = parseID(id); err != nil {
		return err
	}
	if _, err = c.once(ctx, wire.Remove, &f); errors.Is(err, ErrLeaseLost) && f.Token == 0 {
		return fmt.Errorf("%w: %s", ErrNoMessage, id)
	}
	return err
}

// parseID reads a message ID or a receipt.
func parseID(text string) (mailbox.ID, uint64, error) {
	id, token, err := mailbox.ParseReceipt(text)
	if err != nil {
		err = fmt.Errorf("%w: %.64q is not a message ID", ErrInvalid, text)
	}
	return id, token, err
}

// RedriveOptions choose the dead letters to send back. The zero value chooses all
// that are ready.
type RedriveOptions struct {
	// IDs, unless nil, are the only messages to move.
	IDs []string
	// Max, unless zero, is the most messages to move.
	Max int
}

// Redriven is the outcome of a redrive.
type Redriven struct {
	Moved int
	// Left counts the messages that could not be moved, and Reason says why for the first.
	Left   int
	Reason string
}

// Redrive sends the dead letters in the mailbox name back to the mailboxes that
// they came from, with a fresh count of deliveries. Each move is atomic, so a
// redrive that fails part of the way loses nothing.
func (c *Client) Redrive(ctx context.Context, name string, options RedriveOptions) (Redriven, error) {
	f := wire.Fields{Has: wire.Name | wire.Max, Name: name, Max: options.Max, IDTexts: options.IDs}
	if options.IDs != nil {
		f.Has |= wire.MessageIDs
	}
	r, err := c.once(ctx, wire.Redrive, &f)
	return r.redriven, err
}
