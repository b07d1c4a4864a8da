package agentapi

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

// Lease names the lease that an ack, a nack or an extension is for. Each of
// them fails with mailbox.ErrStale once that lease is over.
type Lease struct {
	// Receipt is a delivery's receipt, or a message ID, which stands for the message's current lease.
	Receipt string
	// delivery is the number of the delivery, for an older agent that gives no receipts.
	delivery int
}

// LeaseOf returns the lease of a delivery.
func LeaseOf(d *mailbox.Delivery) Lease {
	if d.Token == 0 {
		return Lease{Receipt: d.ID.String(), delivery: d.Deliveries}
	}
	return Lease{Receipt: d.Receipt()}
}

// Ack removes a message.
func (c *Client) Ack(ctx context.Context, l Lease) error {
	return c.settle(ctx, http.MethodDelete, l, url.Values{})
}

// Nack gives a message back, to be ready again after a delay. The reason, which
// may be empty, is cut to the length that an agent accepts. An agent that gives
// no receipts knows no reasons either, and is sent none.
func (c *Client) Nack(ctx context.Context, l Lease, delay time.Duration, reason string) error {
	query := url.Values{"delay": {delay.String()}}
	if reason != "" && l.delivery == 0 {
		query.Set("reason", strings.ToValidUTF8(reason[:min(len(reason), mailbox.MaxReasonBytes)], ""))
	}
	return c.settle(ctx, http.MethodPut, l, query)
}

// Extend makes a lease last this long from now.
func (c *Client) Extend(ctx context.Context, l Lease, length time.Duration) error {
	return c.settle(ctx, http.MethodPatch, l, url.Values{"lease": {length.String()}})
}

func (c *Client) settle(ctx context.Context, method string, l Lease, query url.Values) error {
	if l.delivery > 0 {
		query.Set("delivery", strconv.Itoa(l.delivery))
	}
	_, err := c.Do(ctx, Request{Method: method, Path: "/message/" + url.PathEscape(l.Receipt), Query: query})
	return err
}

// Failed is an ID or a receipt for which the agent refused a request.
type Failed struct {
	ID    string `json:"id"`
	Error string `json:"error"`
}

// Outcome is the result of a request for each of several messages.
type Outcome struct {
	Done   int
	Failed []Failed
}

// Each makes a request for each ID or receipt. It goes on after an error that
// is about one message, and stops at any other.
func Each(ids []string, request func(id string) error) (Outcome, error) {
	var outcome Outcome
	for _, id := range ids {
		switch err := request(id); {
		case err == nil:
			outcome.Done++
		case errors.Is(err, mailbox.ErrNoMessage), errors.Is(err, mailbox.ErrStale):
			outcome.Failed = append(outcome.Failed, Failed{id, err.Error()})
		default:
			return outcome, err
		}
	}
	return outcome, nil
}

// ackBatch is the most receipts that one request carries.
const ackBatch = 1000

// AckAll acks messages of one mailbox in batches, each of which shares a sync.
// For an older agent it acks them one by one.
func (c *Client) AckAll(ctx context.Context, name string, receipts []string) (Outcome, error) {
	var outcome Outcome
	for size := ackBatch; len(receipts) > 0; {
		batch := receipts[:min(size, len(receipts))]
		body, _ := json.Marshal(batch) // Strings always encode.
		reply, err := fetch[struct {
			Acked  int
			Failed []Failed
		}](ctx, c, Request{Method: http.MethodPost, Path: mailboxPath(name) + "/ack", Header: jsonHeader, Body: body})
		switch {
		case lacksRoute(err):
			return Each(receipts, func(receipt string) error { return c.Ack(ctx, Lease{Receipt: receipt}) })
		case errors.Is(err, mailbox.ErrTooLarge) && len(batch) > 1: // The agent's limit on batches is lower.
			size = len(batch) / 2
		case err != nil:
			return outcome, err
		default:
			outcome = Outcome{outcome.Done + reply.Acked, append(outcome.Failed, reply.Failed...)}
			receipts = receipts[len(batch):]
		}
	}
	return outcome, nil
}
