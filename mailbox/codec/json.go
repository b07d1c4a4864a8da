package codec

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"io"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/lyra-mq/lyra/mailbox"
)

var errEmpty = invalid(`the request has no message; send one such as body=hello or {"body":"aGVsbG8="}`)

func trimJSON(data []byte) []byte {
	return bytes.TrimLeft(bytes.TrimPrefix(data, []byte("\uFEFF")), " \t\r\n")
}

// LooksLikeJSON reports whether data begins as a JSON object or array.
func LooksLikeJSON(data []byte) bool {
	data = trimJSON(data)
	return len(data) > 0 && (data[0] == '{' || data[0] == '[')
}

// jsonReader walks objects one member at a time. Decoding into a struct would
// match names in any letter case, and let a repeated name pass.
type jsonReader struct{ *json.Decoder }

func newJSONReader(data []byte) (jsonReader, error) {
	if !utf8.Valid(data) { // encoding/json would change such bytes without a word
		return jsonReader{}, invalid("JSON must be UTF-8")
	}
	return jsonReader{json.NewDecoder(bytes.NewReader(trimJSON(data)))}, nil
}

func notJSON(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return invalid("malformed JSON: it is cut short")
	}
	return invalid("malformed JSON: %v", err)
}

func (r jsonReader) expect(delim json.Delim, otherwise string) error {
	token, err := r.Token()
	if err != nil {
		return notJSON(err)
	}
	if token != delim {
		return invalid("%s", otherwise)
	}
	return nil
}

// object calls member for each name and value. The error calls the object what.
func (r jsonReader) object(what string, member func(name string, value json.RawMessage) error) error {
	if err := r.expect('{', what+" must be a JSON object"); err != nil {
		return err
	}
	for r.More() {
		var value json.RawMessage
		token, err := r.Token()
		if err == nil {
			err = r.Decode(&value)
		}
		if err != nil {
			return notJSON(err)
		}
		name, _ := token.(string)
		if err := member(name, value); err != nil {
			return err
		}
	}
	return r.expect('}', "malformed JSON")
}

func (r jsonReader) end() error {
	if _, err := r.Token(); !errors.Is(err, io.EOF) {
		return invalid("malformed JSON: there is more after the first value")
	}
	return nil
}

// eachMember reads data, which must be one JSON object.
func eachMember(what string, data []byte, member func(name string, value json.RawMessage) error) error {
	r, err := newJSONReader(data)
	if err != nil {
		return err
	}
	if err := r.object(what, member); err != nil {
		return err
	}
	return r.end()
}

// DecodeJSON reads a message, or an array of them, in which case batch is true.
func DecodeJSON(data []byte, limits mailbox.Limits) (messages []*mailbox.Message, batch bool, err error) {
	r, err := newJSONReader(data)
	if data = trimJSON(data); err != nil {
		return nil, false, err
	} else if len(data) == 0 {
		return nil, false, errEmpty
	}
	if data[0] != '[' {
		m, err := r.message(limits)
		if err != nil {
			return nil, false, err
		}
		return []*mailbox.Message{m}, false, r.end()
	}

	_, _ = r.Token() // the bracket
	for r.More() {
		if err := limits.CheckCount(len(messages) + 1); err != nil {
			return nil, true, err
		}
		m, err := r.message(limits)
		if err != nil {
			return nil, true, inMessage(len(messages), err)
		}
		messages = append(messages, m)
	}
	if err := r.expect(']', "malformed JSON"); err != nil {
		return nil, true, err
	}
	return messages, true, r.end()
}

func (r jsonReader) message(limits mailbox.Limits) (*mailbox.Message, error) {
	m := new(mailbox.Message)
	var fields seen
	return m, r.object("a message", func(name string, value json.RawMessage) error {
		if err := fields.add(name); err != nil {
			return err
		}
		return setJSONField(m, name, value, limits)
	})
}

func isNull(value json.RawMessage) bool { return string(value) == "null" }

func setJSONField(m *mailbox.Message, name string, value json.RawMessage, limits mailbox.Limits) (err error) {
	var text string
	target := &text
	switch name {
	case bodyField:
		if !isNull(value) && (value[0] != '"' || json.Unmarshal(value, &m.Body) != nil) {
			return invalid("body must be a string in base64")
		}
		return nil
	case priorityField:
		if !isNull(value) {
			err = setPriority(m, string(value))
		}
		return err
	case headersField:
		if !isNull(value) {
			m.Headers, err = decodeJSONHeaders(value, limits)
		}
		return err
	case timestampField, idField:
	default:
		if target = textOf(m, name); target == nil {
			return errUnknownField(name)
		}
	}
	if json.Unmarshal(value, target) != nil {
		return invalid("%s must be a string", name)
	}
	if name == idField && text != "" {
		return errHasID
	}
	return setTimestamp(m, text)
}

func decodeJSONHeaders(data []byte, limits mailbox.Limits) (mailbox.Headers, error) {
	list := headerList{room: limits.HeaderBytes}
	err := eachMember(headersField, data, func(name string, value json.RawMessage) error {
		h := mailbox.Header{Name: name}
		if value[0] == '"' {
			_ = json.Unmarshal(value, &h.Value) // the decoder has checked it
			return list.add(h)
		}
		var compact bytes.Buffer
		_ = json.Compact(&compact, value)
		h.Kind, h.Value = mailbox.JSONHeader, compact.String()
		if jsonDepth(h.Value) > MaxDepth {
			return errTooDeep
		}
		return list.add(h)
	})
	return list.headers, err
}

// jsonDepth is how deeply valid JSON nests.
func jsonDepth(text string) (deepest int) {
	depth, quoted := 0, false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '[' || c == '{':
			depth++
			deepest = max(deepest, depth)
		case c == ']' || c == '}':
			depth--
		}
	}
	return deepest
}

// AppendJSON appends a delivery as a JSON object, without its empty fields.
// With phase, it says whether the message is ready, leased or delayed.
func AppendJSON(b []byte, d mailbox.Delivery, phase bool) []byte {
	b = append(d.ID.Append(append(b, `{"`+idField+`":"`...)), '"')
	if len(d.Headers) > 0 {
		b = appendJSONHeaders(appendName(b, headersField), d.Headers)
	}
	for _, f := range textFields(d.Message) {
		b = appendText(b, f.name, *f.value)
	}
	b = appendText(b, topicField, shownTopic(d.Message))
	b = appendNumber(b, priorityField, int64(d.Priority))
	b = appendNumber(b, keyField, d.Key)
	b = appendNumber(b, deliveriesField, int64(d.Deliveries))
	if phase {
		b = appendText(b, "state", string(d.Phase))
	}
	if !d.Timestamp.IsZero() {
		b = append(d.Timestamp.AppendFormat(append(appendName(b, timestampField), '"'), time.RFC3339Nano), '"')
	}
	if len(d.Body) > 0 {
		b = append(base64.StdEncoding.AppendEncode(append(appendName(b, bodyField), '"'), d.Body), '"')
	}
	return append(b, '}')
}

func appendJSONHeaders(b []byte, headers mailbox.Headers) []byte {
	before := byte('{')
	for _, h := range headers {
		b, before = append(appendString(append(b, before), h.Name), ':'), ','
		if h.Kind == mailbox.JSONHeader {
			b = append(b, h.Value...)
		} else {
			b = appendString(b, h.Text())
		}
	}
	return append(b, '}')
}

func appendName(b []byte, name string) []byte {
	return append(append(append(b, `,"`...), name...), `":`...)
}

func appendText(b []byte, name, text string) []byte {
	if text == "" {
		return b
	}
	return appendString(appendName(b, name), text)
}

func appendNumber(b []byte, name string, n int64) []byte {
	if n == 0 {
		return b
	}
	return strconv.AppendInt(appendName(b, name), n, 10)
}

func appendString(b []byte, text string) []byte {
	quoted, _ := json.Marshal(text) // a string always encodes
	return append(b, quoted...)
}
