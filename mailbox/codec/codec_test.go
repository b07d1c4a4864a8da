package codec_test

import (
	"bytes"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

var limits = mailbox.DefaultLimits()

type decoder func([]byte, mailbox.Limits) ([]*mailbox.Message, bool, error)

func decodeForm(data []byte, limits mailbox.Limits) ([]*mailbox.Message, bool, error) {
	m, err := codec.DecodeForm(data, limits)
	return []*mailbox.Message{m}, false, err
}

// one decodes a single message.
func one(t *testing.T, decode decoder, data string) *mailbox.Message {
	t.Helper()
	messages, batch, err := decode([]byte(data), limits)
	if err != nil || batch || len(messages) != 1 {
		t.Fatalf("%q: got %d messages, batch %t, error %v", data, len(messages), batch, err)
	}
	return messages[0]
}

// refusal is an input, and a part of the cause for which it is refused.
type refusal struct{ data, cause string }

func wantRefusals(t *testing.T, decode decoder, code mailbox.Code, refusals []refusal) {
	t.Helper()
	for _, r := range refusals {
		if _, _, err := decode([]byte(r.data), limits); !errors.Is(err, code) || !strings.Contains(err.Error(), r.cause) {
			t.Errorf("%.80q: got %v, want %q with %q", r.data, err, code, r.cause)
		}
	}
}

const noID = `{"message_id":"00000000-0000-0000-0000-000000000000"`

func asJSON(m *mailbox.Message) string {
	return string(codec.AppendJSON(nil, mailbox.Delivery{Message: m}, false))
}

func asMsgpack(d mailbox.Delivery) string {
	var buf bytes.Buffer
	codec.EncodeDelivery(msgpack.NewEncoder(&buf), d, true)
	return buf.String()
}

func fullMessage() *mailbox.Message {
	return &mailbox.Message{
		Body: []byte("hi\xff"), ContentType: "a/b", ContentEncoding: "gzip", CorrelationID: "c", ReplyTo: "r",
		Type: "t", UserID: "é", AppID: `"app"`, Priority: 9, Timestamp: time.Date(2020, 1, 2, 3, 4, 5, 6, time.UTC),
		Headers: mailbox.Headers{{Name: "s", Value: "x"}, {Name: "n", Value: `[1,{"k":null}]`, Kind: mailbox.JSONHeader}},
	}
}

const (
	fullJSON = `{"headers":{"s":"x","n":[1,{"k":null}]},"content_type":"a/b","content_encoding":"gzip","correlation_id":"c",` +
		`"reply_to":"r","type":"t","user_id":"é","app_id":"\"app\"","priority":9,"timestamp":"2020-01-02T03:04:05.000000006Z","body":"aGn/"}`
	fullForm = `body=hi%FF&content_type=a/b&content_encoding=gzip&correlation_id=c&reply_to=r&type=t&user_id=%C3%A9&app_id="app"` +
		`&priority=9&timestamp=2020-01-02T03:04:05.000000006Z&message_id=&headers={"s":"x","n":[1,+{"k":null}]}`
)

func TestEveryFieldInEveryFormat(t *testing.T) {
	want := fullMessage()
	for format, got := range map[string]*mailbox.Message{
		"JSON":        one(t, codec.DecodeJSON, fullJSON),
		"form":        one(t, decodeForm, fullForm),
		"MessagePack": one(t, codec.DecodeMsgpack, asMsgpack(mailbox.Delivery{Message: want})),
	} {
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, want %+v", format, got, want)
		}
	}
	if got := asJSON(want); got != noID+","+fullJSON[1:] {
		t.Errorf("wrote %s", got)
	}
}

func TestMessagesDoNotShareTheRequestsBuffer(t *testing.T) {
	for data, decode := range map[string]decoder{
		fullJSON: codec.DecodeJSON, fullForm: decodeForm, asMsgpack(mailbox.Delivery{Message: fullMessage()}): codec.DecodeMsgpack,
	} {
		buffer := []byte(data)
		messages, _, err := decode(buffer, limits)
		if clear(buffer); err != nil || !reflect.DeepEqual(messages[0], fullMessage()) {
			t.Errorf("%q: got %+v, %v", data, messages, err)
		}
	}
}

func TestBatchStopsAtItsLimits(t *testing.T) {
	megabyte := strings.Repeat("A", 1<<20)
	wantRefusals(t, codec.DecodeJSON, mailbox.ErrTooLarge, []refusal{
		{"[" + strings.Repeat("{},", limits.BatchMessages) + "{}]", "at most 10000 messages"},
	})
	wantRefusals(t, codec.DecodeMsgpack, mailbox.ErrTooLarge, []refusal{
		{"\xdc\x27\x11" + strings.Repeat("\x80", 10_001), "at most 10000 messages"},
		// The nil at the end would be another error, were it reached.
		{"\xdc\x00\x21" + strings.Repeat("\x81\xa4body\xc6\x00\x10\x00\x00"+megabyte, 32) + "\xc0", "the batch takes more than"},
	})
}

var badForms = []refusal{
	{"", "no message"},
	{"&&", "no message"},
	{"hello", `unknown field "hello"`},
	{"body", "has no value"},
	{"body=a&body=b", "comes twice"},
	{"body=100%", "not an escape"},
	{"%zz=1", "not an escape"},
	{"message_id=1", "message_id must be empty"},
	{"priority=10", "priority"},
	{"timestamp=noon", "timestamp"},
	{"type=%FF", "type must be UTF-8"},
	{"headers=[]", "headers must be a JSON object"},
	{"headers=+", "malformed JSON"},
}

func TestForm(t *testing.T) {
	wantRefusals(t, decodeForm, mailbox.ErrInvalid, badForms)
	if m := one(t, decodeForm, "body=a+b;c=d%26&priority=&headers=&timestamp=&"); string(m.Body) != "a b;c=d&" {
		t.Errorf("got %q", m.Body)
	}
}

func TestParseDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "10": 10 * time.Second, "0.25": 250 * time.Millisecond, "1h30m": 90 * time.Minute, "5ms": 5 * time.Millisecond,
		"7d": 168 * time.Hour, "1.5d": 36 * time.Hour, "1d12h": 36 * time.Hour,
	} {
		if got, err := codec.ParseDuration("wait", text); got != want || err != nil {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", ".", "1.2.3", "-1", "-1s", "d", "-1d", "1d-1h", "1h1d", "1d5", "1dd", "106752d", "106751d24h", "1 s", "1e3", "NaN", "9223372037", "2562047h47m16.854775807s"} {
		if _, err := codec.ParseDuration("wait", text); !errors.Is(err, mailbox.ErrInvalid) || !strings.Contains(err.Error(), "wait must be") {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

func BenchmarkDecode(b *testing.B) {
	body := strings.Repeat("A", 256)
	for _, format := range []struct {
		name, data string
		decode     decoder
	}{
		{"JSON", `{"type":"job","body":"` + body + `"}`, codec.DecodeJSON},
		{"form", "type=job&body=" + body, decodeForm},
		{"MessagePack", "\x82\xa4type\xa3job\xa4body\xc5\x01\x00" + body, codec.DecodeMsgpack},
	} {
		b.Run(format.name, func(b *testing.B) {
			b.ReportAllocs()
			for data := []byte(format.data); b.Loop(); {
				if _, _, err := format.decode(data, limits); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
