package agentapi

import (
	"bytes"
	"context"
	"encoding/json"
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
}

// Receipt says that messages are on a disk.
type Receipt struct {
	// IDs is empty after a command, such as :publish.
	IDs []string `json:"message_ids"`
	// Queued means that they wait in an outbox for another agent.
	Queued bool `json:"-"`
}

// Put stores messages.
func (c *Client) Put(ctx context.Context, put Put) (Receipt, error) {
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
	reply, err := c.Do(ctx, Request{
		Method: http.MethodPut, Path: mailboxPath(put.Mailbox), Query: query,
		Header: http.Header{"Content-Type": {msgpackType}}, Body: body.Bytes(),
	})
	if err != nil {
		return Receipt{}, err
	}
	receipt := Receipt{Queued: reply.Status == http.StatusAccepted}
	if json.Unmarshal(reply.Body, &receipt) != nil || len(receipt.IDs) != len(put.Messages) && !mailbox.IsSystem(put.Mailbox) {
		return Receipt{}, c.stranger("no receipt")
	}
	return receipt, nil
}

// Take leases one message, or returns nil if none came within the wait. A lease
// of zero is the mailbox's.
func (c *Client) Take(ctx context.Context, name string, wait, lease time.Duration) (*mailbox.Delivery, error) {
	query := url.Values{"wait": {wait.String()}}
	if lease > 0 {
		query.Set("lease", lease.String())
	}
	reply, err := c.Do(ctx, Request{
		Method: http.MethodGet, Path: mailboxPath(name), Query: query, Header: http.Header{"Accept": {msgpackType}}, Wait: wait,
	})
	if err != nil || reply.Status == http.StatusNoContent {
		return nil, err
	}
	d, err := decodeDelivery(reply.Body)
	if err != nil || d.ID.IsZero() {
		return nil, c.stranger("something other than a message")
	}
	return &d, nil
}

func decodeDelivery(reply []byte) (mailbox.Delivery, error) {
	data, err := codec.ReadMsgpack(nil, bytes.NewReader(reply), func(size int64) error {
		if size > int64(len(reply)) {
			return io.ErrUnexpectedEOF
		}
		return nil
	})
	if err != nil {
		return mailbox.Delivery{}, err
	}
	// What the agent has accepted is not for a client to limit.
	return codec.DecodeDelivery(msgpack.NewDecoder(bytes.NewReader(data)), mailbox.Limits{HeaderBytes: math.MaxInt})
}

// Ack removes a message. Like Nack and Extend, it fails with mailbox.ErrStale
// once this delivery's lease is over.
func (c *Client) Ack(ctx context.Context, d *mailbox.Delivery) error {
	return c.settle(ctx, http.MethodDelete, d, url.Values{})
}

// Nack gives a message back, to be ready again after a delay.
func (c *Client) Nack(ctx context.Context, d *mailbox.Delivery, delay time.Duration) error {
	return c.settle(ctx, http.MethodPut, d, url.Values{"delay": {delay.String()}})
}

// Extend makes a lease last this long from now.
func (c *Client) Extend(ctx context.Context, d *mailbox.Delivery, lease time.Duration) error {
	return c.settle(ctx, http.MethodPatch, d, url.Values{"lease": {lease.String()}})
}

func (c *Client) settle(ctx context.Context, method string, d *mailbox.Delivery, query url.Values) error {
	query.Set("delivery", strconv.Itoa(d.Deliveries))
	_, err := c.Do(ctx, Request{Method: method, Path: "/message/" + d.ID.String(), Query: query})
	return err
}

// Peeked is the part of a message that a table shows.
type Peeked struct {
	ID         string `json:"message_id"`
	State      string
	Deliveries int
	Body       []byte
}

const peekPage = 100

// Peek returns up to limit messages that came after the one with this ID, or
// from the start if it is empty. It leases nothing.
func (c *Client) Peek(ctx context.Context, name, after string, limit int) ([]Verbatim[Peeked], error) {
	all := []Verbatim[Peeked]{}
	for len(all) < limit {
		query := url.Values{"max": {strconv.Itoa(min(limit-len(all), peekPage))}}
		if after != "" {
			query.Set("after", after)
		}
		page, err := fetch[[]Verbatim[Peeked]](ctx, c, Request{Method: http.MethodGet, Path: mailboxPath(name) + "/peek", Query: query})
		if err != nil || len(page) == 0 { // a short page is not the end: large bodies cut it
			return all, err
		}
		all, after = append(all, page...), page[len(page)-1].Value.ID
	}
	return all, nil
}
