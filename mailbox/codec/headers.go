package codec

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/lyra-mq/lyra/mailbox"
)

// This file carries header values between MessagePack and their stored form,
// which is JSON for all but strings and bytes.

func readHeaders(dec *msgpack.Decoder, limits mailbox.Limits) (mailbox.Headers, error) {
	if peek(dec) == msgpcode.Nil {
		return nil, dec.DecodeNil()
	}
	list := headerList{bytesLeft: limits.HeaderBytes}
	err := readMap(dec, headersField, func(name string) (err error) {
		h := mailbox.Header{Name: name}
		if code := peek(dec); isText(code) {
			if h.Value, err = dec.DecodeString(); msgpcode.IsBin(code) {
				h.Kind = mailbox.BinaryHeader
			}
		} else {
			h, err = readJSONHeader(dec, name, list.bytesLeft)
		}
		if err != nil {
			return err
		}
		return list.add(h)
	})
	return list.headers, err
}

// readJSONHeader reads a header whose value is neither a string nor bytes. If
// there are bytes within it, the header keeps the MessagePack beside the JSON.
func readJSONHeader(dec *msgpack.Decoder, name string, maxBytes int) (mailbox.Header, error) {
	h := mailbox.Header{Name: name, Kind: mailbox.JSONHeader}
	raw, err := dec.DecodeRaw()
	if err != nil {
		return h, err
	}
	t := transcoder{dec: msgpack.NewDecoder(bytes.NewReader(raw)), bytesLeft: maxBytes}
	if err := t.value(0); err != nil {
		return h, err
	}
	if h.Value = string(t.json); t.sawBytes {
		h.Msgpack = string(raw)
	}
	return h, nil
}

// transcoder turns a MessagePack value into JSON. Within it, bytes become
// base64 and a timestamp becomes text.
type transcoder struct {
	dec       *msgpack.Decoder
	json      []byte
	bytesLeft int
	sawBytes  bool
}

func (t *transcoder) value(depth int) error {
	switch code := peek(t.dec); {
	case len(t.json) > t.bytesLeft:
		return errHeadersTooLarge
	case !isArray(code) && !isMap(code):
		return t.scalar(code)
	case depth == MaxDepth:
		return errTooDeep
	case isMap(code):
		t.json = append(t.json, '{')
		err := readMap(t.dec, "a header's value", func(name string) error {
			if len(name) > t.bytesLeft { // escaping may take six bytes for one
				return errHeadersTooLarge
			}
			if !utf8.ValidString(name) {
				return invalid("the key %.64q in a header's value is not UTF-8", name)
			}
			t.comma('{')
			t.json = append(appendString(t.json, name), ':')
			return t.value(depth + 1)
		})
		t.json = append(t.json, '}')
		return err
	default:
		t.json = append(t.json, '[')
		n, err := t.dec.DecodeArrayLen()
		for ; n > 0 && err == nil; n-- {
			t.comma('[')
			err = t.value(depth + 1)
		}
		t.json = append(t.json, ']')
		return err
	}
}

func (t *transcoder) comma(opening byte) {
	if t.json[len(t.json)-1] != opening {
		t.json = append(t.json, ',')
	}
}

func (t *transcoder) scalar(code byte) error {
	switch {
	case isText(code):
		b, err := readBytes(t.dec)
		if len(b) > t.bytesLeft {
			return errHeadersTooLarge
		}
		if msgpcode.IsBin(code) || !utf8.Valid(b) {
			b, t.sawBytes = base64.StdEncoding.AppendEncode(nil, b), true
		}
		t.json = appendString(t.json, string(b))
		return err
	case msgpcode.IsExt(code):
		when, err := readTime(t.dec)
		if err != nil {
			return invalid("a header holds a MessagePack extension that is not a timestamp")
		}
		t.json = appendString(t.json, when.Format(time.RFC3339Nano))
		return nil
	case code == msgpcode.Float || code == msgpcode.Double:
		f, err := t.dec.DecodeFloat64()
		if math.IsNaN(f) || math.IsInf(f, 0) {
			return invalid("a header holds %v, which JSON cannot express", f)
		}
		text := strconv.FormatFloat(f, 'g', -1, 64)
		if !strings.ContainsAny(text, ".e") {
			text += ".0" // so that it comes back as a float
		}
		t.json = append(t.json, text...)
		return err
	default: // nil, a boolean or an integer
		v, err := t.dec.DecodeInterfaceLoose()
		text, _ := json.Marshal(v)
		t.json = append(t.json, text...)
		return err
	}
}

func writeHeaders(enc *msgpack.Encoder, headers mailbox.Headers) {
	_ = enc.EncodeMapLen(len(headers))
	for _, h := range headers {
		_ = enc.EncodeString(h.Name)
		switch {
		case h.Msgpack != "":
			_ = msgpack.RawMessage(h.Msgpack).EncodeMsgpack(enc)
		case h.Kind == mailbox.BinaryHeader:
			_ = enc.EncodeBytes([]byte(h.Value))
		case h.Kind == mailbox.JSONHeader:
			var value any // JSON of any shape
			dec := json.NewDecoder(strings.NewReader(h.Value))
			dec.UseNumber()
			_ = dec.Decode(&value) // it was checked when it was put
			writeJSONValue(enc, value)
		default:
			_ = enc.EncodeString(h.Value)
		}
	}
}

func writeJSONValue(enc *msgpack.Encoder, value any) {
	switch v := value.(type) {
	case json.Number:
		if n, err := v.Int64(); err == nil {
			_ = enc.EncodeInt(n)
		} else if n, err := strconv.ParseUint(v.String(), 10, 64); err == nil {
			_ = enc.EncodeUint(n)
		} else if f, err := v.Float64(); err == nil {
			_ = enc.EncodeFloat64(f)
		} else {
			_ = enc.EncodeString(v.String())
		}
	case []any:
		_ = enc.EncodeArrayLen(len(v))
		for _, item := range v {
			writeJSONValue(enc, item)
		}
	case map[string]any:
		_ = enc.EncodeMapLen(len(v))
		for _, name := range slices.Sorted(maps.Keys(v)) {
			_ = enc.EncodeString(name)
			writeJSONValue(enc, v[name])
		}
	default:
		_ = enc.Encode(v)
	}
}
