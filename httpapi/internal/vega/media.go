package vega

import (
	"bytes"
	"strconv"
	"strings"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

const (
	msgpackType = "application/x-msgpack"
	formType    = "application/x-www-form-urlencoded"
)

func isMsgpack(mediaType string) bool {
	return mediaType == msgpackType || mediaType == "application/msgpack"
}

// readMessages decodes the body of a put.
func readMessages(c *web.Call) (messages []*mailbox.Message, batch bool, err error) {
	// A form may take three bytes for each of the body's, and base64 takes four for three.
	data, err := c.Body(max(3*(c.Limits.MessageBytes+c.Limits.HeaderBytes), c.Limits.BatchBytes()*3/2))
	if err != nil {
		return nil, false, err
	}
	switch mediaType := web.MediaType(c.Request.Header.Get("Content-Type")); {
	case isMsgpack(mediaType):
		return codec.DecodeMsgpack(data, c.Limits)
	case mediaType == formType && !codec.LooksLikeJSON(data): // curl -d calls anything a form
		m, err := codec.DecodeForm(data, c.Limits)
		return []*mailbox.Message{m}, false, err
	}
	return codec.DecodeJSON(data, c.Limits)
}

// wantsMsgpack reads Accept. The most specific range that covers a type gives
// its weight, and between equal weights a type that is named beats one that is not.
func wantsMsgpack(c *web.Call) bool {
	type choice struct {
		weight      float64
		specificity int
	}
	var json, pack choice
	for _, header := range c.Request.Header["Accept"] {
		for item := range strings.SplitSeq(header, ",") {
			offer := func(to *choice, specificity int) {
				if weight := weightOf(item); specificity > to.specificity || specificity == to.specificity && weight > to.weight {
					*to = choice{weight, specificity}
				}
			}
			switch mediaType := web.MediaType(item); {
			case isMsgpack(mediaType):
				offer(&pack, 3)
			case mediaType == web.JSONType:
				offer(&json, 3)
			case mediaType == "application/*":
				offer(&pack, 2)
				offer(&json, 2)
			case mediaType == "*/*":
				offer(&pack, 1)
				offer(&json, 1)
			}
		}
	}
	return pack.weight > json.weight || pack.weight > 0 && pack.weight == json.weight && pack.specificity > json.specificity
}

func weightOf(item string) float64 {
	for parameter := range strings.SplitSeq(item, ";") {
		if name, value, _ := strings.Cut(parameter, "="); strings.EqualFold(strings.TrimSpace(name), "q") {
			weight, _ := strconv.ParseFloat(strings.TrimSpace(value), 64)
			return weight
		}
	}
	return 1
}

// layout is how deliveries are written.
type layout struct{ array, phase bool }

// encode writes deliveries in the form that the client accepts.
func (l layout) encode(c *web.Call, deliveries []mailbox.Delivery) (contentType string, body []byte) {
	size := 2
	for _, d := range deliveries {
		size += 128 + d.Size()*4/3
	}
	body = make([]byte, 0, size)
	if wantsMsgpack(c) {
		buf := bytes.NewBuffer(body)
		enc := msgpack.NewEncoder(buf)
		if l.array {
			_ = enc.EncodeArrayLen(len(deliveries))
		}
		for _, d := range deliveries {
			codec.EncodeDelivery(enc, d, l.phase)
		}
		return msgpackType, buf.Bytes()
	}
	if !l.array {
		return web.JSONType, append(codec.AppendJSON(body, deliveries[0], l.phase), '\n')
	}
	body = append(body, '[')
	for i, d := range deliveries {
		if i > 0 {
			body = append(body, ',')
		}
		body = codec.AppendJSON(body, d, l.phase)
	}
	return web.JSONType, append(body, ']', '\n')
}

// receipt is the answer to a put. After a command it is empty.
type receipt struct {
	ID  string   `json:"message_id,omitempty"  msgpack:"message_id,omitempty"`
	IDs []string `json:"message_ids,omitempty" msgpack:"message_ids,omitempty"`
}

func (r receipt) send(c *web.Call, status int) error {
	switch {
	case wantsMsgpack(c):
		body, err := msgpack.Marshal(r)
		if err != nil {
			return err
		}
		return c.Send(status, msgpackType, body)
	case r.ID != "": // the hot path, and an ID needs no escapes
		return c.Send(status, web.JSONType, []byte(`{"message_id":"`+r.ID+"\"}\n"))
	}
	return c.JSON(status, r)
}
