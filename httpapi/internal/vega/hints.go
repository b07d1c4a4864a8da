package vega

import (
	"bytes"
	"encoding/json"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

// This file adds to the errors of requests that were probably meant as other
// requests. It runs only once a request has been refused.

const usePut = "to put a message, use PUT"

// misplacedFields says where things belong that users write into a put's body.
var misplacedFields = []struct{ name, hint string }{
	{"delay", "a delay goes in the query, as in ?delay=10s"},
	{"key", "a key goes in the query, as in ?key=5"},
	{"idempotency_key", "that goes in the Idempotency-Key header"},
	{"lease", "a lease is set by the take, as in ?lease=1m, or by a PATCH of the mailbox's settings"},
	{"max_deliveries", "to change the mailbox's settings, use PATCH"},
	{"paused", "to change the mailbox's settings, use PATCH"},
}

// explainPut adds a hint to the error of a put whose body could not be decoded.
func explainPut(c *web.Call, body []byte, err error) error {
	if !errors.Is(err, mailbox.ErrInvalid) {
		return err
	}
	names, cause := fieldNames(body), err.Error()
	for _, field := range misplacedFields {
		if slices.Contains(names, field.name) || strings.Contains(cause, "unknown field "+strconv.Quote(field.name)) {
			return withHint(err, field.hint)
		}
	}
	switch {
	case c.Query.Has("encoding"):
	case strings.Contains(cause, "base64"):
		return withHint(err, "for a plain string, add ?encoding=text")
	case len(body) > 0 && !isMessage(c, body):
		return withHint(err, "to store the request's body as it is, add ?encoding=raw")
	}
	return err
}

// explainSettings adds a hint to the error of settings that are really a message.
func explainSettings(c *web.Call, body []byte, err error) error {
	if isMessage(c, body) {
		return withHint(err, "this request takes the mailbox's settings; "+usePut)
	}
	return err
}

// isMessage reports whether a body looks like a message or a batch, valid or not.
func isMessage(c *web.Call, body []byte) bool {
	fields := []string{"body", "headers", "content_type", "correlation_id", "reply_to", "message_id", "priority", "timestamp", "type", "group"}
	return isMsgpack(web.MediaType(c.Request.Header.Get("Content-Type"))) ||
		slices.ContainsFunc(fieldNames(body), func(name string) bool { return slices.Contains(fields, name) })
}

// maxFieldNames is more than any message or settings object has.
const maxFieldNames = 32

// fieldNames returns the first names in a form, in a JSON object, or in the first
// object of a JSON array, as far as they can be read.
func fieldNames(body []byte) (names []string) {
	if !codec.LooksLikeJSON(body) {
		for pair := range bytes.SplitSeq(body, []byte("&")) {
			name, _, _ := bytes.Cut(pair, []byte("="))
			if names = append(names, string(name)); len(names) == maxFieldNames {
				break
			}
		}
		return names
	}
	dec := json.NewDecoder(bytes.NewReader(body[max(bytes.IndexByte(body, '{'), 0):]))
	if opening, _ := dec.Token(); opening != json.Delim('{') {
		return nil
	}
	for len(names) < maxFieldNames {
		token, _ := dec.Token()
		name, isName := token.(string)
		if !isName {
			break
		}
		if names = append(names, name); dec.Decode(new(json.RawMessage)) != nil {
			break
		}
	}
	return names
}

// withHint adds to the cause of an error.
func withHint(err error, hint string) error {
	if e, ok := errors.AsType[*mailbox.Error](err); ok {
		return e.Code.With("%s; %s", e.Cause, hint)
	}
	return err
}
