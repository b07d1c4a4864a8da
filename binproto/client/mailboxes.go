package client

import (
	"context"
	"encoding/json"
	"maps"
	"time"

	"github.com/lyra-mq/lyra/binproto/internal/wire"
)

// Settings are a mailbox's rules. A field that is zero is left as it is.
type Settings struct {
	// Delay hides each message for this long after its put.
	Delay time.Duration
	// Retention removes a message this long after its put.
	Retention time.Duration
	// After MaxDeliveries without an ack, a message moves to the mailbox
	// DeadLetter. Set both or neither.
	MaxDeliveries int
	DeadLetter    string
	// MaxMessages makes further puts fail with ErrFull.
	MaxMessages int
	// Dedup refuses a body that the mailbox holds already, with ErrDuplicate.
	Dedup bool
	// IdempotencyWindow is how long the key of an idempotent put is remembered.
	// The agent's default is five minutes.
	IdempotencyWindow time.Duration
	// Replicated keeps the mailbox on several agents, so that it outlives any one
	// of them and is the same mailbox on all. It cannot be unset.
	Replicated bool
}

func (s Settings) json() json.RawMessage {
	text := func(d time.Duration) string {
		if d == 0 {
			return ""
		}
		return d.String()
	}
	b, _ := json.Marshal(struct { // these types always have a JSON form
		Delay             string `json:"delay,omitempty"`
		Retention         string `json:"retention,omitempty"`
		MaxDeliveries     int    `json:"max_deliveries,omitempty"`
		DeadLetter        string `json:"dead_letter,omitempty"`
		MaxMessages       int    `json:"max_messages,omitempty"`
		Dedup             bool   `json:"dedup,omitempty"`
		IdempotencyWindow string `json:"idempotency_window,omitempty"`
		Replicated        bool   `json:"replicated,omitempty"`
	}{text(s.Delay), text(s.Retention), s.MaxDeliveries, s.DeadLetter, s.MaxMessages, s.Dedup, text(s.IdempotencyWindow), s.Replicated})
	return b
}

func named(name string) *wire.Fields { return &wire.Fields{Has: wire.Name, Name: name} }

// Declare makes sure that the agent has a mailbox with these settings.
func (c *Client) Declare(ctx context.Context, name string, settings Settings) error {
	return c.retry(ctx, wire.Declare, &wire.Fields{Has: wire.Name | wire.Settings, Name: name, Settings: settings.json()})
}

// DeclareEphemeral makes a mailbox that is abandoned, with its messages, when
// the connection ends. After a reconnect the Client declares it again, with the
// subscriptions that it made for it.
func (c *Client) DeclareEphemeral(ctx context.Context, name string) error {
	// Noted first, so that a reconnect right after the answer cannot miss it.
	c.mu.Lock()
	known := c.ephemeral[name] != nil
	if !known {
		c.ephemeral[name] = map[string]bool{}
	}
	c.mu.Unlock()
	err := c.retry(ctx, wire.Ephemeral, named(name))
	if err != nil && !known {
		c.forget(name)
	}
	return err
}

// Abandon deletes a mailbox with its messages. One that is not there is no error.
func (c *Client) Abandon(ctx context.Context, name string) error {
	c.forget(name)
	return c.retry(ctx, wire.Abandon, named(name))
}

func (c *Client) forget(name string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.ephemeral, name)
}

// Subscribe gives a mailbox a copy of each message that is published to a
// matching topic. Topics are split at "/"; in a pattern, "+" is any one level,
// and a final "#" is one level or more.
func (c *Client) Subscribe(ctx context.Context, name, pattern string) error {
	known := c.notePattern(name, pattern, true)
	err := c.retry(ctx, wire.Put, binding(":subscribe", name, pattern))
	if err != nil && !known {
		c.notePattern(name, pattern, false)
	}
	return err
}

// Unsubscribe undoes Subscribe.
func (c *Client) Unsubscribe(ctx context.Context, name, pattern string) error {
	c.notePattern(name, pattern, false)
	return c.retry(ctx, wire.Put, binding(":unsubscribe", name, pattern))
}

func binding(command, name, pattern string) *wire.Fields {
	f := putOf(command, []Message{{ReplyTo: name, CorrelationID: pattern}})
	return &f
}

func (c *Client) notePattern(name, pattern string, bound bool) (was bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	patterns := c.ephemeral[name]
	if was = patterns[pattern]; bound && patterns != nil {
		patterns[pattern] = true
	} else {
		delete(patterns, pattern)
	}
	return was
}

// restore declares the ephemeral mailboxes on a new connection. One that is
// refused must not hold up the rest of the Client: whoever uses it hears of it.
func (c *Client) restore(conn *connection) {
	c.mu.Lock()
	ephemeral := maps.Clone(c.ephemeral)
	for name, patterns := range ephemeral {
		ephemeral[name] = maps.Clone(patterns)
	}
	c.mu.Unlock()
	for name, patterns := range ephemeral {
		if _, err := conn.call(c.ctx, wire.Ephemeral, named(name)); err != nil {
			c.log.Warn("lyra: cannot declare an ephemeral mailbox again", "mailbox", name, "error", err)
			continue
		}
		for pattern := range patterns {
			if _, err := conn.call(c.ctx, wire.Put, binding(":subscribe", name, pattern)); err != nil {
				c.log.Warn("lyra: cannot subscribe again", "mailbox", name, "pattern", pattern, "error", err)
			}
		}
	}
}
