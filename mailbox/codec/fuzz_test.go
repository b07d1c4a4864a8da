package codec_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/url"
	"reflect"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

// fuzz holds a decoder to this: it refuses as bad input, or gives messages that
// consumers can read in both formats. agree compares them with another reading.
func fuzz(f *testing.F, decode decoder, bad []refusal, agree func(*testing.T, []byte, []*mailbox.Message)) {
	for _, r := range bad {
		f.Add([]byte(r.data))
	}
	roomy := limits
	roomy.HeaderBytes *= 8 // for base64 and escapes
	f.Fuzz(func(t *testing.T, data []byte) {
		messages, _, err := decode(data, limits)
		if err != nil {
			if !errors.Is(err, mailbox.ErrInvalid) && !errors.Is(err, mailbox.ErrTooLarge) {
				t.Fatalf("not an error of the client's: %v", err)
			}
			return
		}
		for _, m := range messages {
			for written, read := range map[string]decoder{
				`{"message_id":""` + strings.TrimPrefix(asJSON(m), noID): codec.DecodeJSON,
				asMsgpack(mailbox.Delivery{Message: m}):                  codec.DecodeMsgpack,
			} {
				again, _, err := read([]byte(written), roomy)
				if err != nil {
					t.Fatalf("cannot read back %q: %v", written, err)
				}
				if a := again[0]; !bytes.Equal(a.Body, m.Body) || !a.Timestamp.Equal(m.Timestamp) || len(a.Headers) != len(m.Headers) {
					t.Fatalf("%+v came back as %+v", m, a)
				}
			}
		}
		agree(t, data, messages)
	})
}

func FuzzJSON(f *testing.F) {
	f.Add([]byte("[" + fullJSON + ",{}]"))
	for data := range goodJSON {
		f.Add([]byte(data))
	}
	fuzz(f, codec.DecodeJSON, badJSON, func(t *testing.T, data []byte, messages []*mailbox.Message) {
		if data = bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\uFEFF"))); data[0] == '{' {
			data = []byte("[" + string(data) + "]")
		}
		got, want := standardReading(t, string(data)), standardReading(t, "["+joinJSON(messages)+"]")
		if !reflect.DeepEqual(got, want) {
			t.Fatalf("encoding/json reads %+v, and the codec %+v", got, want)
		}
	})
}

type standardMessage struct {
	Body     []byte
	Type     string
	Priority int
	Headers  map[string]any
}

func standardReading(t *testing.T, text string) (messages []standardMessage) {
	dec := json.NewDecoder(strings.NewReader(text))
	dec.UseNumber()
	if err := dec.Decode(&messages); err != nil {
		t.Fatalf("encoding/json refuses %q: %v", text, err)
	}
	for i, m := range messages { // empty and absent are one
		if len(m.Body) == 0 {
			messages[i].Body = nil
		}
		if len(m.Headers) == 0 {
			messages[i].Headers = nil
		}
	}
	return messages
}

func joinJSON(messages []*mailbox.Message) string {
	var texts []string
	for _, m := range messages {
		texts = append(texts, asJSON(m))
	}
	return strings.Join(texts, ",")
}

func FuzzForm(f *testing.F) {
	f.Add([]byte(fullForm))
	fuzz(f, decodeForm, badForms, func(t *testing.T, data []byte, messages []*mailbox.Message) {
		values, err := url.ParseQuery(string(data)) // which refuses a semicolon
		if m := messages[0]; err == nil && (values.Get("body") != string(m.Body) || values.Get("type") != m.Type) {
			t.Fatalf("net/url reads %v, and the codec %+v", values, m)
		}
	})
}

func FuzzMsgpack(f *testing.F) {
	f.Add([]byte("\x92\x80" + asMsgpack(mailbox.Delivery{Message: fullMessage()})))
	for _, v := range headerValues {
		f.Add([]byte(withHeader + v.packed))
	}
	for _, lie := range lies {
		f.Add([]byte(withBody + lie))
	}
	fuzz(f, codec.DecodeMsgpack, badMsgpack, func(t *testing.T, data []byte, _ []*mailbox.Message) {
		if framed, err := codec.ReadMsgpack(nil, bytes.NewReader(data), limits.CheckBody); err != nil || !bytes.Equal(framed, data) {
			t.Fatalf("from a stream it is %q, %v", framed, err)
		}
	})
}
