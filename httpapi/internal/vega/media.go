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

// bodyEncoding is how a message's body travels: the query parameter "encoding".
type bodyEncoding string

const (
	// base64Encoding is Vega's own form, and the default.
	base64Encoding bodyEncoding = "base64"
	// textEncoding has the body as a plain JSON string.
	textEncoding bodyEncoding = "text"
	// rawEncoding has the body as that of the HTTP request or reply.
	rawEncoding bodyEncoding = "raw"
)

func readEncoding(c *web.Call) (bodyEncoding, error) {
	switch e := bodyEncoding(c.Query.Get("encoding")); {
	case !c.Query.Has("encoding"):
		return base64Encoding, nil
	case e == base64Encoding || e == textEncoding || e == rawEncoding:
		return e, nil
	default:
		return "", mailbox.ErrInvalid.With("encoding must be raw, text or base64, not %.64q", e)
	}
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
	text, found := mediaParameter(item, "q")
	if !found {
		return 1
	}
	weight, _ := strconv.ParseFloat(text, 64)
	return weight
}

// mediaParameter returns a parameter of one item of an Accept header.
func mediaParameter(item, name string) (value string, found bool) {
	for parameter := range strings.SplitSeq(item, ";") {
		if key, value, _ := strings.Cut(parameter, "="); strings.EqualFold(strings.TrimSpace(key), name) {
			return strings.Trim(value, " \t\""), true
		}
	}
	return "", false
}

// wantsAllFields reports whether Accept has MessagePack with fields=all. Some
// MessagePack clients fail on a field that they do not know, so new ones are opt-in.
func wantsAllFields(c *web.Call) bool {
	for _, header := range c.Request.Header["Accept"] {
		for item := range strings.SplitSeq(header, ",") {
			if fields, _ := mediaParameter(item, "fields"); fields == "all" && isMsgpack(web.MediaType(item)) {
				return true
			}
		}
	}
	return false
}

// encodeDeliveries writes an array of deliveries, or the first alone, in the form that the client accepts.
func encodeDeliveries(c *web.Call, format codec.Format, deliveries []mailbox.Delivery, array bool) (contentType string, body []byte) {
	const fieldBytes = 256 // the ID, the receipt and the times, with their names
	size := 2
	for _, d := range deliveries {
		size += fieldBytes + d.Size()*4/3
	}
	body = make([]byte, 0, size)
	if !format.TextBody && wantsMsgpack(c) {
		format.Extended = wantsAllFields(c)
		buf := bytes.NewBuffer(body)
		enc := msgpack.NewEncoder(buf)
		if array {
			_ = enc.EncodeArrayLen(len(deliveries))
		}
		for _, d := range deliveries {
			format.EncodeMsgpack(enc, d)
		}
		return msgpackType, buf.Bytes()
	}
	format.Extended = true
	if !array {
		return web.JSONType, append(format.AppendJSON(body, deliveries[0]), '\n')
	}
	body = append(body, '[')
	for i, d := range deliveries {
		if i > 0 {
			body = append(body, ',')
		}
		body = format.AppendJSON(body, d)
	}
	return web.JSONType, append(body, ']', '\n')
}
