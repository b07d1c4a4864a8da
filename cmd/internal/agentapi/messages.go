package agentapi

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"math"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

// Put is one atomic batch.
type Put struct {
	Mailbox  string
	Messages []*mailbox.Message
	// Delay, unless nil, overrides the mailbox's.
	Delay *time.Duration
	Key   int64
	// Group and IdempotencyKey may be empty.
	Group, IdempotencyKey string
}

// Stored says that messages are on a disk.
type Stored struct {
	// IDs is empty after a command, such as :publish.
	IDs []string `json:"message_ids"`
	// Copies is how many mailboxes got a publish. It is nil after any other put, and from an older agent.
	Copies *int `json:"copies"`
	// Queued means that they wait in an outbox for another agent.
	Queued bool `json:"-"`
}

// Put stores messages.
func (c *Client) Put(ctx context.Context, put Put) (Stored, error) {
	var body bytes.Buffer
	enc := msgpack.NewEncoder(&body)
	_ = enc.EncodeArrayLen(len(put.Messages)) // it writes to memory
	for _, m := range put.Messages {
		codec.EncodeDelivery(enc, mailbox.Delivery{Message: m}, false)
	}
	query := url.Values{}
	if put.Delay != nil {
		query.Set("delay", put.Delay.String())
	}
	if put.Key != 0 {
		query.Set("key", strconv.FormatInt(put.Key, 10))
	}
	if put.Group != "" {
		query.Set("group", put.Group)
	}
	header := http.Header{"Content-Type": {msgpackType}}
	if put.IdempotencyKey != "" {
		if err := c.require(ctx, "idempotency keys"); err != nil {
			return Stored{}, err
		}
		header.Set("Idempotency-Key", put.IdempotencyKey)
	}
	reply, err := c.Do(ctx, Request{Method: http.MethodPut, Path: mailboxPath(put.Mailbox), Query: query, Header: header, Body: body.Bytes()})
	if err != nil {
		return Stored{}, err
	}
	stored := Stored{Queued: reply.Status == http.StatusAccepted}
	err = json.Unmarshal(reply.Body, &stored)
	// A repeat gets the IDs of the first put with its key, which may have had more messages or fewer.
	hasIDs := len(stored.IDs) == len(put.Messages) || put.IdempotencyKey != "" && len(stored.IDs) > 0
	if err != nil || !hasIDs && !mailbox.IsSystem(put.Mailbox) {
		return Stored{}, c.notAnAgent("no confirmation of the put")
	}
	return stored, nil
}

// Publish is the mailbox to which a put is a publish. The topic is the message's CorrelationID.
const Publish = ":publish"

// Subscribe binds a mailbox to a pattern of topics.
func (c *Client) Subscribe(ctx context.Context, name, pattern string) error {
	return c.changeBinding(ctx, ":subscribe", name, pattern)
}

// Unsubscribe undoes Subscribe.
func (c *Client) Unsubscribe(ctx context.Context, name, pattern string) error {
	return c.changeBinding(ctx, ":unsubscribe", name, pattern)
}

func (c *Client) changeBinding(ctx context.Context, command, name, pattern string) error {
	_, err := c.Put(ctx, Put{Mailbox: command, Messages: []*mailbox.Message{{ReplyTo: name, CorrelationID: pattern}}})
	return err
}

// acceptAllFields asks for a delivery with its receipt and group. An older agent ignores the parameter.
var acceptAllFields = http.Header{"Accept": {msgpackType + "; fields=all"}}

// Take leases one message, or returns nil if none came within the wait. A lease
// of zero is the mailbox's.
func (c *Client) Take(ctx context.Context, name string, wait, lease time.Duration) (*mailbox.Delivery, error) {
	taken, err := c.TakeBatch(ctx, name, 1, wait, lease)
	if len(taken) == 0 {
		return nil, err
	}
	return &taken[0], nil
}

// TakeBatch is Take for up to limit messages.
func (c *Client) TakeBatch(ctx context.Context, name string, limit int, wait, lease time.Duration) ([]mailbox.Delivery, error) {
	query := url.Values{"wait": {wait.String()}, "max": {strconv.Itoa(limit)}}
	if lease > 0 {
		query.Set("lease", lease.String())
	}
	reply, err := c.Do(ctx, Request{Method: http.MethodGet, Path: mailboxPath(name), Query: query, Header: acceptAllFields, Wait: wait})
	if err != nil || reply.Status == http.StatusNoContent {
		return nil, err
	}
	taken, err := decodeDeliveries(reply.Body)
	if err != nil || len(taken) == 0 {
		return nil, c.notAnAgent("something other than a message")
	}
	return taken, nil
}

func decodeDeliveries(reply []byte) (deliveries []mailbox.Delivery, _ error) {
	data, err := codec.ReadMsgpack(nil, bytes.NewReader(reply), func(size int64) error {
		if size > int64(len(reply)) {
			return io.ErrUnexpectedEOF
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	dec := msgpack.NewDecoder(bytes.NewReader(data))
	n, err := dec.DecodeArrayLen()
	for ; n > 0 && err == nil; n-- {
		// The agent has accepted these headers, so the client sets no limit of its own.
		var d mailbox.Delivery
		if d, err = codec.DecodeDelivery(dec, mailbox.Limits{HeaderBytes: math.MaxInt}); err == nil && d.ID.IsZero() {
			err = mailbox.ErrNoMessage
		}
		deliveries = append(deliveries, d)
	}
	return deliveries, err
}

// Remove deletes a message of this mailbox, whatever its state.
func (c *Client) Remove(ctx context.Context, name string, id mailbox.ID) error {
	// The route for removing names no mailbox, so a peek checks that the message is in this one.
	before := mailbox.NewID(id.Tag(), id.Number(), max(id.Seq(), 1)-1)
	found, err := c.Peek(ctx, name, before.String(), 1)
	if err != nil && !errors.Is(err, mailbox.ErrInvalid) {
		return err
	}
	if len(found) == 0 || found[0].Value.ID != id.String() {
		return mailbox.ErrNoMessage.With("it is not in %q", name)
	}
	return c.settle(ctx, http.MethodDelete, Lease{Receipt: id.String()}, url.Values{"force": {"true"}})
}

// Peeked is the part of a message that a table shows.
type Peeked struct {
	ID         string `json:"message_id"`
	State      string
	Deliveries int
	Body       []byte
	Group      string
	// Due is when a delayed message becomes ready.
	Due     time.Time
	Headers map[string]json.RawMessage
}

const peekPage = 100

// Peek returns up to limit messages that came after the one with this ID, or
// from the start if it is empty. It leases nothing.
func (c *Client) Peek(ctx context.Context, name, after string, limit int) ([]Verbatim[Peeked], error) {
	all := []Verbatim[Peeked]{}
	for size := min(limit, peekPage); len(all) < limit; {
		query := url.Values{"max": {strconv.Itoa(min(limit-len(all), size))}}
		if after != "" {
			query.Set("after", after)
		}
		page, err := fetch[[]Verbatim[Peeked]](ctx, c, Request{Method: http.MethodGet, Path: mailboxPath(name) + "/peek", Query: query})
		if errors.Is(err, mailbox.ErrInvalid) && size > 1 { // The agent's limit on batches may be lower.
			size /= 2
			continue
		}
		if err != nil || len(page) == 0 { // a short page is not the end: large bodies cut it
			return all, err
		}
		all, after = append(all, page...), page[len(page)-1].Value.ID
	}
	return all, nil
}
