package vega

import (
	"cmp"
	"math"
	"net/http"
	"strings"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

func ack(c *web.Call) error {
	force, err := boolean(c, "force")
	if err != nil {
		return err
	}
	if force {
		return settle(c, mailbox.Settlement{Verb: mailbox.Remove})
	}
	return settle(c, mailbox.Settlement{Verb: mailbox.Ack})
}

func nack(c *web.Call) error {
	delay, err := duration(c, "delay")
	if err != nil {
		return err
	}
	// The reason is copied because the mailbox may keep it, and it must not pin the request.
	return settle(c, mailbox.Settlement{Verb: mailbox.Nack, For: orZero(delay), Reason: strings.Clone(c.Query.Get("reason"))})
}

func extend(c *web.Call) error {
	lease, err := duration(c, "lease")
	if err != nil {
		return err
	}
	if lease == nil {
		return mailbox.ErrInvalid.With("say how long the lease should last from now, as in ?lease=1m")
	}
	return settle(c, mailbox.Settlement{Verb: mailbox.Extend, For: *lease})
}

// settle applies a settlement to the message or the lease that the request names.
func settle(c *web.Call, how mailbox.Settlement) error {
	delivery, deliveryErr := c.Int("delivery", 0, 1, math.MaxInt32)
	id, token, idErr := mailbox.ParseReceipt(c.Param("id"))
	if err := cmp.Or(deliveryErr, idErr); err != nil {
		return err
	}
	// Removing a message in any state is managing its mailbox. An ID that is
	// unknown or out of the user's reach is for Settle to report.
	if how.Verb == mailbox.Remove {
		if name, err := c.Session.MailboxOf(id); err == nil {
			if err := c.Session.Check(access.Take, name); err != nil {
				return err
			}
		}
	}
	how.ID, how.Token, how.Delivery = id, token, int(delivery)
	return ok(c, c.Session.Settle(c.Context(), how))
}

// readIDBody reads a body that lists IDs or receipts, up to as many as a batch has messages.
func readIDBody(c *web.Call) ([]byte, error) {
	const bytesPerID = 128 // a receipt, with its quotes and any indentation
	return c.Body(max(c.Limits.BatchMessages*bytesPerID, routing.SmallRequest))
}

type ackFailure struct {
	ID    string `json:"id"`
	Error string `json:"error"`
}

// ackBatch acks a list of IDs or receipts in one sync. Each succeeds or fails on its own.
func ackBatch(c *web.Call) error {
	name := c.Param("name")
	_, missing := c.Session.Settings(name)
	if err := cmp.Or(c.Session.Check(access.Consume, name), missing); err != nil {
		return err
	}
	texts, err := readAckList(c)
	if err != nil {
		return err
	}
	outcomes := make([]error, len(texts))
	acks, places := make([]mailbox.Settlement, 0, len(texts)), make([]int, 0, len(texts))
	for i, text := range texts {
		var how mailbox.Settlement
		if how, outcomes[i] = c.Settlement(name, text, mailbox.Ack); outcomes[i] == nil {
			acks, places = append(acks, how), append(places, i)
		}
	}
	for i, err := range c.Session.SettleAll(c.Context(), acks) {
		outcomes[places[i]] = err
	}
	failed := []ackFailure{}
	for i, err := range outcomes {
		if err != nil {
			failed = append(failed, ackFailure{texts[i], err.Error()})
		}
	}
	return c.JSON(http.StatusOK, struct {
		Acked  int          `json:"acked"`
		Failed []ackFailure `json:"failed"`
	}{len(texts) - len(failed), failed})
}

func readAckList(c *web.Call) ([]string, error) {
	body, err := readIDBody(c)
	if err != nil {
		return nil, err
	}
	texts, err := web.DecodeJSON[[]string](body)
	if err != nil || texts == nil {
		err = cmp.Or[error](err, mailbox.ErrInvalid.With("the body is null"))
		return nil, withHint(err, `send an array of IDs or receipts, as in ["…","…"]`)
	}
	return texts, c.Limits.CheckCount(len(texts))
}
