package codec

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/lyra-mq/lyra/mailbox"
)

const base64Encoding = "base64"

var errEmpty = invalid(`the request has no message; send one such as body=hello or {"body":"aGVsbG8="}`)

// LooksLikeJSON reports whether data begins as a JSON object or array.
func LooksLikeJSON(data []byte) bool {
	data = trimJSON(data)
	return len(data) > 0 && (data[0] == '{' || data[0] == '[')
}

// DecodeJSON reads a message, or an array of them, in which case batch is true.
func DecodeJSON(data []byte, limits mailbox.Limits) (messages []*mailbox.Message, batch bool, err error) {
	return decodeJSON(data, limits, jsonMessage)
}

// DecodeTextJSON is DecodeJSON for messages in the form of Format.TextBody: a
// body is a plain string, unless its message has "encoding":"base64".
func DecodeTextJSON(data []byte, limits mailbox.Limits) (messages []*mailbox.Message, batch bool, err error) {
	return decodeJSON(data, limits, textJSONMessage)
}

func decodeJSON(
	data []byte, limits mailbox.Limits, decode func(jsonValue, mailbox.Limits) (*mailbox.Message, error),
) (messages []*mailbox.Message, batch bool, err error) {
	if len(trimJSON(data)) == 0 {
		return nil, false, errEmpty
	}
	value, err := parseJSON(data)
	if err != nil {
		return nil, false, err
	}
	if value[0] != '[' {
		m, err := decode(value, limits)
		if err != nil {
			return nil, false, err
		}
		return []*mailbox.Message{m}, false, nil
	}
	list := messageList{limits: limits}
	for item := range value.parts() {
		if err := list.add(decode(item, limits)); err != nil {
			return nil, true, err
		}
	}
	return list.messages, true, nil
}

func jsonMessage(object jsonValue, limits mailbox.Limits) (*mailbox.Message, error) {
	m := new(mailbox.Message)
	var fields seen
	return m, object.members("a message", func(name string, value jsonValue) error {
		if err := fields.add(name); err != nil {
			return err
		}
		return setJSONField(m, name, value, limits)
	})
}

func textJSONMessage(object jsonValue, limits mailbox.Limits) (*mailbox.Message, error) {
	m := new(mailbox.Message)
	var fields seen
	body, inBase64 := jsonValue("null"), false
	err := object.members("a message", func(name string, value jsonValue) error {
		switch err := fields.add(name); {
		case err != nil:
			return err
		case name == bodyField: // It is read last, because its encoding may follow it.
			body = value
		case name != encodingField:
			return setJSONField(m, name, value, limits)
		case value.isString() && string(value.text()) == base64Encoding:
			inBase64 = true
		case !value.isNull():
			return invalid("a message's encoding must be %q, or be left out", base64Encoding)
		}
		return nil
	})
	switch {
	case err != nil:
	case inBase64 || body.isNull():
		err = setJSONField(m, bodyField, body, limits)
	case body.isString():
		m.Body = bytes.Clone(body.text())
	default:
		err = invalid("body must be a string")
	}
	return m, err
}

// setJSONField takes null for any field's zero value.
func setJSONField(m *mailbox.Message, name string, value jsonValue, limits mailbox.Limits) (err error) {
	switch {
	case value.isNull():
		return setField(m, name, "", limits)
	case name == priorityField:
		return setPriority(m, string(value))
	case name == headersField:
		m.Headers, err = jsonHeaders(value, limits)
		return err
	case name == bodyField:
		if value.isString() {
			m.Body, err = base64.StdEncoding.AppendDecode(nil, value.text())
		}
		if err != nil || !value.isString() {
			return invalid("body must be a string in base64")
		}
		return nil
	case value.isString():
		return setField(m, name, string(value.text()), limits)
	}
	if err := setField(m, name, "", limits); err != nil { // an unknown name is the better cause
		return err
	}
	return invalid("%s must be a string", name)
}

func jsonHeaders(object jsonValue, limits mailbox.Limits) (mailbox.Headers, error) {
	list := headerList{bytesLeft: limits.HeaderBytes}
	err := object.members(headersField, func(name string, value jsonValue) error {
		if value.isString() {
			return list.add(mailbox.Header{Name: name, Value: string(value.text())})
		}
		if _, depth := measure(value); depth > MaxDepth {
			return errTooDeep
		}
		var compact bytes.Buffer
		_ = json.Compact(&compact, value) // it is valid
		return list.add(mailbox.Header{Name: name, Value: compact.String(), Kind: mailbox.JSONHeader})
	})
	return list.headers, err
}

// AppendJSON is Format.AppendJSON with Extended, and with Phase as given.
func AppendJSON(b []byte, d mailbox.Delivery, phase bool) []byte {
	return Format{Phase: phase, Extended: true}.AppendJSON(b, d)
}

// AppendJSON appends a delivery as a JSON object, without its empty fields.
func (f Format) AppendJSON(b []byte, d mailbox.Delivery) []byte {
	b = append(d.ID.Append(append(b, `{"`+idField+`":"`...)), '"')
	if len(d.Headers) > 0 {
		b = appendJSONHeaders(appendName(b, headersField), d.Headers)
	}
	for _, field := range textFields(d.Message) {
		b = appendText(b, field.name, *field.value)
	}
	b = appendText(b, topicField, shownTopic(d.Message))
	b = appendNumber(b, priorityField, int64(d.Priority))
	b = appendNumber(b, keyField, d.Key)
	b = appendNumber(b, deliveriesField, int64(d.Deliveries))
	if f.Phase {
		b = appendText(b, stateField, string(d.Phase))
	}
	b = f.appendBody(appendTime(b, timestampField, d.Timestamp), d.Body)

	x := f.extensionOf(d)
	b = appendText(appendText(b, groupField, x.group), receiptField, x.receipt)
	if x.last {
		b = append(appendName(b, lastField), "true"...)
	}
	return append(appendTime(b, dueField, x.due), '}')
}

func (f Format) appendBody(b, body []byte) []byte {
	if f.TextBody && utf8.Valid(body) {
		return appendString(appendName(b, bodyField), string(body))
	}
	if len(body) > 0 {
		b = append(base64.StdEncoding.AppendEncode(append(appendName(b, bodyField), '"'), body), '"')
	}
	if f.TextBody {
		b = appendText(b, encodingField, base64Encoding)
	}
	return b
}

func appendTime(b []byte, name string, t time.Time) []byte {
	if t.IsZero() {
		return b
	}
	return append(t.AppendFormat(append(appendName(b, name), '"'), time.RFC3339Nano), '"')
}

func appendJSONHeaders(b []byte, headers mailbox.Headers) []byte {
	before := byte('{')
	for _, h := range headers {
		b, before = append(appendString(append(b, before), h.Name), ':'), ','
		if h.Kind == mailbox.JSONHeader {
			b = append(b, h.Value...)
			continue
		}
		if !utf8.ValidString(h.Value) { // the old MessagePack writes bytes as a str
			h.Kind = mailbox.BinaryHeader
		}
		b = appendString(b, h.Text())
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
	for i := range len(text) {
		if c := text[i]; c < ' ' || c > '~' || c == '"' || c == '\\' || c == '<' || c == '>' || c == '&' {
			quoted, _ := json.Marshal(text) // a string always encodes
			return append(b, quoted...)
		}
	}
	return append(append(append(b, '"'), text...), '"')
}
