package vega

import (
	"cmp"
	"math"
	"net/http"
	"strings"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
	"github.com/lyra-mq/lyra/routing"
)

const publishCommand = ":publish"

func put(c *web.Call) error {
	delay, delayErr := duration(c, "delay")
	key, keyErr := c.Int("key", 0, math.MinInt64, math.MaxInt64)
	group, groupErr := readGroup(c)
	idempotencyKey, idempotencyErr := c.IdempotencyKey()
	if err := cmp.Or(delayErr, keyErr, groupErr, idempotencyErr); err != nil {
		return err
	}
	messages, batch, err := readMessages(c)
	if err != nil {
		return err
	}
	var notBefore time.Time
	if delay != nil {
		notBefore = time.Now().Add(*delay)
	}
	for _, m := range messages {
		if group != "" && m.Group != "" && m.Group != group {
			return mailbox.ErrInvalid.With("the query names the group %q, but a message names %.255q", group, m.Group)
		}
		m.Key, m.NotBefore, m.Group = key, notBefore, cmp.Or(m.Group, group)
	}
	name := c.Param("name")
	stored, err := c.Session.Put(c.Context(), routing.Put{Mailbox: name, Messages: messages, Everywhere: true, IdempotencyKey: idempotencyKey})
	if err != nil {
		return err
	}
	reply := newPutReply(stored.IDs, batch)
	if name == publishCommand {
		reply.Copies = new(stored.Copies)
	}
	if stored.Queued {
		return reply.send(c, http.StatusAccepted)
	}
	return reply.send(c, http.StatusOK)
}

func readGroup(c *web.Call) (string, error) {
	if !c.Query.Has("group") {
		return "", nil
	}
	group := c.Query.Get("group")
	return strings.Clone(group), mailbox.CheckWord("group", group) // a stored message must not pin the request
}

// readMessages decodes the body of a put.
func readMessages(c *web.Call) (messages []*mailbox.Message, batch bool, err error) {
	encoding, err := readEncoding(c)
	if err != nil {
		return nil, false, err
	}
	if encoding == rawEncoding {
		m, err := readRaw(c)
		return []*mailbox.Message{m}, false, err
	}
	// A form may take three bytes for each of the body's, base64 takes four for
	// three, and a JSON string takes six for a control character.
	growth := 3
	if encoding == textEncoding {
		growth = 6
	}
	data, err := c.Body(max(growth*(c.Limits.MessageBytes+c.Limits.HeaderBytes), c.Limits.BatchBytes()*3/2))
	if err != nil {
		return nil, false, err
	}
	switch mediaType := web.MediaType(c.Request.Header.Get("Content-Type")); {
	case isMsgpack(mediaType):
		messages, batch, err = codec.DecodeMsgpack(data, c.Limits)
	case mediaType == formType && !codec.LooksLikeJSON(data): // curl -d calls anything a form
		messages = make([]*mailbox.Message, 1)
		messages[0], err = codec.DecodeForm(data, c.Limits)
	case encoding == textEncoding:
		messages, batch, err = codec.DecodeTextJSON(data, c.Limits)
	default:
		messages, batch, err = codec.DecodeJSON(data, c.Limits)
	}
	if err != nil {
		return nil, false, explainPut(c, data, err)
	}
	return messages, batch, nil
}

// readRaw makes the request's body the body of a message.
func readRaw(c *web.Call) (*mailbox.Message, error) {
	if c.Param("name") == publishCommand {
		return nil, mailbox.ErrInvalid.With("a raw message has no correlation_id to hold the topic; use encoding=text")
	}
	body, err := c.Body(c.Limits.MessageBytes)
	return web.NewMessage(c.Request.Header, body), err
}

// putReply is the answer to a put. After a subscribe or an unsubscribe it is empty.
type putReply struct {
	ID     string   `json:"message_id,omitempty"  msgpack:"message_id,omitempty"`
	IDs    []string `json:"message_ids,omitempty" msgpack:"message_ids,omitempty"`
	Copies *int     `json:"copies,omitempty"      msgpack:"copies,omitempty"`
}

// newPutReply gives both fields if a single message repeats the idempotency key of a batch.
func newPutReply(ids []mailbox.ID, batch bool) (r putReply) {
	if !batch && len(ids) > 0 {
		r.ID = ids[0].String()
	}
	if batch || len(ids) > 1 {
		for _, id := range ids {
			r.IDs = append(r.IDs, id.String())
		}
	}
	return r
}

func (r putReply) send(c *web.Call, status int) error {
	switch {
	case wantsMsgpack(c):
		body, err := msgpack.Marshal(r)
		if err != nil {
			return err
		}
		return c.Send(status, msgpackType, body)
	case r.ID != "" && r.IDs == nil: // This is the hot path, and an ID needs no escapes.
		return c.Send(status, web.JSONType, []byte(`{"message_id":"`+r.ID+"\"}\n"))
	}
	return c.JSON(status, r)
}
