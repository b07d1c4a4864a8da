package codec_test

import (
	"errors"
	"io"
	"math"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

// The starts of messages that lack only their last value.
const (
	withBody   = "\x81\xa4body"
	withTime   = "\x81\xa9timestamp"
	withHeader = "\x81\xa7headers\x81\xa1h"
)

func str(s string) string { return string([]byte{0xa0 | byte(len(s))}) + s }

func bin(s string) string { return string([]byte{0xc4, byte(len(s))}) + s }

func TestMsgpackBodies(t *testing.T) {
	for _, length := range []string{"\xa2", "\xd9\x02", "\xda\x00\x02", "\xdb\x00\x00\x00\x02", "\xc4\x02", "\xc5\x00\x02", "\xc6\x00\x00\x00\x02"} {
		for _, start := range []string{withBody, "\xde\x00\x01\xc4\x04body", "\xdf\x00\x00\x00\x01\xd9\x04body"} {
			if m := one(t, codec.DecodeMsgpack, start+length+"h\xff"); string(m.Body) != "h\xff" {
				t.Errorf("%q: got %q", start+length, m.Body)
			}
		}
	}
	allNil := "\x86\xa4body\xc0\xa7headers\xc0\xa8priority\xc0\xa4type\xc0\xa9timestamp\xc0\xaamessage_id\xc0"
	if m := one(t, codec.DecodeMsgpack, allNil); !reflect.DeepEqual(m, new(mailbox.Message)) {
		t.Errorf("got %+v", m)
	}
}

// The extension's payloads for 1,600,000,000 s, the longer ones with 1 ns more.
const (
	time4  = "\x5f\x5e\x10\x00"
	time8  = "\x00\x00\x00\x04" + time4
	time12 = "\x00\x00\x00\x01\x00\x00\x00\x00" + time4
)

func TestMsgpackTimestamps(t *testing.T) {
	const whole, fine = "2020-09-13T12:26:40Z", "2020-09-13T12:26:40.000000001Z"
	marshalled := func(offset, size int) string {
		b, err := time.Unix(1_600_000_000, 1).In(time.FixedZone("", offset)).MarshalBinary()
		if err != nil || len(b) != size {
			t.Fatalf("MarshalBinary: %d bytes, %v", len(b), err)
		}
		return string(b)
	}
	forms := map[string]string{"\xd6\xff" + time4: whole, "\xd7\xff" + time8: fine, "\xc7\x0c\xff" + time12: fine}
	for payload, want := range map[string]string{
		time4: whole, time8: fine, time12: fine, whole: whole, fine: fine,
		marshalled(3600, 15): "2020-09-13T13:26:40.000000001+01:00", marshalled(3601, 16): fine,
	} {
		forms[str(payload)], forms[bin(payload)] = want, want
	}
	for form, want := range forms {
		if got := one(t, codec.DecodeMsgpack, withTime+form).Timestamp.Format(time.RFC3339Nano); got != want {
			t.Errorf("%q: got %s, want %s", form, got, want)
		}
	}
}

func TestMsgpackWritesBinAndTheExtension(t *testing.T) {
	got := asMsgpack(mailbox.Delivery{Message: &mailbox.Message{Body: []byte("hi"), Timestamp: time.Unix(1_600_000_000, 0)}})
	if want := "\x82\xa9timestamp\xd6\xff" + time4 + "\xa4body\xc4\x02hi"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

// headerValues are how a header looks in JSON, and in MessagePack again if that differs.
var headerValues = []struct{ packed, json, again string }{
	{packed: "\xc0", json: `null`},
	{packed: "\xc3", json: `true`},
	{packed: "\xff", json: `-1`},
	{packed: "\xcf\xff\xff\xff\xff\xff\xff\xff\xff", json: `18446744073709551615`},
	{packed: "\xcf\x00\x20\x00\x00\x00\x00\x00\x01", json: `9007199254740993`},
	{packed: "\xd3\x80\x00\x00\x00\x00\x00\x00\x00", json: `-9223372036854775808`},
	{packed: "\x91\xcf\x7f\xff\xff\xff\xff\xff\xff\xff", json: `[9223372036854775807]`},
	{packed: "\xcb\x40\x00\x00\x00\x00\x00\x00\x00", json: `2.0`},
	{packed: "\xca\x3f\xc0\x00\x00", json: `1.5`, again: "\xcb\x3f\xf8\x00\x00\x00\x00\x00\x00"},
	{packed: str("é"), json: `"é"`},
	{packed: bin("hi"), json: `"aGk="`},
	{packed: str("hi\xff"), json: `"aGn/"`},
	{packed: "\x93\x90\x80\x82\xa1a\x01\xa1b\xa1[", json: `[[],{},{"a":1,"b":"["}]`},
	{packed: "\x91" + bin("hi"), json: `["aGk="]`},
	{packed: "\x81\xa1k\x91" + str("\xff\x01"), json: `{"k":["/wE="]}`},
	{packed: "\xd6\xff" + time4, json: `"2020-09-13T12:26:40Z"`, again: str("2020-09-13T12:26:40Z")},
}

func TestMsgpackHeaders(t *testing.T) {
	for _, v := range headerValues {
		m := one(t, codec.DecodeMsgpack, withHeader+v.packed)
		if got := asJSON(m); got != noID+`,"headers":{"h":`+v.json+"}}" {
			t.Errorf("%q: got %s, want %s", v.packed, got, v.json)
		}
		if v.again == "" {
			v.again = v.packed
		}
		if got := asMsgpack(mailbox.Delivery{Message: m}); got != withHeader+v.again {
			t.Errorf("%q: came back as %q", v.packed, got)
		}
	}
	one(t, codec.DecodeMsgpack, withHeader+strings.Repeat("\x91", codec.MaxDepth)+"\x01")
}

// lies are values whose lengths promise 4 GiB.
var lies = []string{"\xc6\xff\xff\xff\xff", "\xdb\xff\xff\xff\xff", "\xc9\xff\xff\xff\xff\xff", "\xdd\xff\xff\xff\xff", "\xdf\xff\xff\xff\xff"}

var badMsgpack = []refusal{
	{"", "no message"},
	{"\xc1", "no value begins with byte 0xc1"},
	{"\x80\x80", "more after"},
	{"\xc0", "a message must be a MessagePack map"},
	{"\x92\x80\x01", "message 2 of the batch"},
	{"\x81\x01\x01", "keys of a message must be strings"},
	{"\x81\xa3foo\xc0", `unknown field "foo"`},
	{"\x81\xa3key\x01", `unknown field "key"`},
	{"\x82\xa4body\xa0\xa4body\xa0", "comes twice"},
	{"\x81\xaamessage_id\xa1x", "message_id must be empty"},
	{"\x81\xa8priority\x0a", "priority"},
	{"\x81\xa8priority\xcf\xff\xff\xff\xff\xff\xff\xff\xff", "priority"},
	{"\x81\xa4type\x01", "type has the wrong type"},
	{withBody + "\x91\x01", "body has the wrong type"},
	{withTime + "\x01", "timestamp"},
	{withTime + str("today"), "timestamp"},
	{withTime + "\xd6\x05" + time4, "timestamp"},
	{withTime + "\xd7\xff\xff\xff\xff\xfc" + time4, "timestamp"},
	{withTime + bin("\x00\x00\x00\x00\x7f\xff\xff\xff"+time4), "timestamp"},
	{withTime + bin("\x01\x00\x00\x00\x0e\xd6\xf0\x07\x00\xff\xff\xff\xff\xff\xff"), "timestamp"},
	{"\x81\xa7headers\x90", "headers must be a MessagePack map"},
	{"\x81\xa7headers\x81\xa1\xff\x01", "not UTF-8"},
	{withHeader + "\x81\xa1\xff\x01", "not UTF-8"},
	{withHeader + "\x81\x01\x01", "must be strings"},
	{withHeader + "\xd4\x05\x00", "extension"},
	{withHeader + "\xca\x7f\xc0\x00\x00", "NaN"},
	{withHeader + strings.Repeat("\x91", codec.MaxDepth+1) + "\x01", "nest more than 64"},
}

func TestMsgpackRefusals(t *testing.T) {
	refusals := []refusal{
		{withHeader + strings.Repeat("\x91", 10<<20), "nest more than 64"},
		{withHeader + strings.Repeat("\x81\xa1k", 1<<20), "nest more than 64"},
	}
	for _, lie := range lies {
		for _, start := range []string{"", withBody, withTime, withHeader} {
			refusals = append(refusals, refusal{start + lie, "cut short"})
		}
	}
	whole := asMsgpack(mailbox.Delivery{Message: fullMessage()})
	for n := 1; n < len(whole); n++ {
		refusals = append(refusals, refusal{whole[:n], "cut short"})
	}
	wantRefusals(t, codec.DecodeMsgpack, mailbox.ErrInvalid, append(refusals, badMsgpack...))

	long := "\xdb\x00\x02\x00\x00" + strings.Repeat("\x00", 1<<17)
	for _, value := range []string{long, "\x91" + long, "\x81" + long + "\x01", "\xdd\x00\x02\x00\x00" + long[5:]} {
		wantRefusals(t, codec.DecodeMsgpack, mailbox.ErrTooLarge, []refusal{{withHeader + value, "-max-header-bytes"}})
	}
}

func TestDeliveryRoundTrip(t *testing.T) {
	want := mailbox.Delivery{Message: fullMessage(), ID: mailbox.NewID(1, 2, 3), Deliveries: 4, Phase: mailbox.Leased}
	want.Key, want.Topic = math.MinInt64, "a/b"
	got, err := codec.DecodeDelivery(msgpack.NewDecoder(strings.NewReader(asMsgpack(want))), limits)
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	got, err = codec.DecodeDelivery(msgpack.NewDecoder(strings.NewReader("\x81\xaamessage_id\xa3old")), limits)
	if err != nil || !got.ID.IsZero() {
		t.Errorf("another broker's ID: got %v, %v", got.ID, err)
	}
}

func TestReadMsgpack(t *testing.T) {
	allow := limits.CheckBody
	value := asMsgpack(mailbox.Delivery{Message: fullMessage()})
	stream := strings.NewReader(value + "rest")
	got, err := codec.ReadMsgpack([]byte("kept"), iotest.OneByteReader(stream), allow)
	if err != nil || string(got) != "kept"+value || stream.Len() != len("rest") {
		t.Errorf("got %q, %v, with %d bytes left", got, err, stream.Len())
	}
	for n := range len(value) {
		if _, err := codec.ReadMsgpack(nil, strings.NewReader(value[:n]), allow); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("cut at %d: got %v", n, err)
		}
	}
	for _, lie := range lies {
		endless := strings.NewReader(lie + strings.Repeat("\x00", 4096))
		got, err := codec.ReadMsgpack(nil, endless, mailbox.Limits{MessageBytes: 1024}.CheckBody)
		if !errors.Is(err, mailbox.ErrTooLarge) || cap(got) > 2048 {
			t.Errorf("%q: got %v, holding %d bytes", lie, err, cap(got))
		}
	}
}
