package codec_test

import (
	"bytes"
	"errors"
	"math"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

func encode(format codec.Format, d mailbox.Delivery) string {
	var buf bytes.Buffer
	format.EncodeMsgpack(msgpack.NewEncoder(&buf), d)
	return buf.String()
}

func decoderOf(data string) *msgpack.Decoder { return msgpack.NewDecoder(strings.NewReader(data)) }

func TestNewFieldsAreWrittenOnlyWhenAskedFor(t *testing.T) {
	plain := mailbox.Delivery{Message: &mailbox.Message{Body: []byte("hi")}, ID: mailbox.NewID(0, 0, 1), Phase: mailbox.Delayed}
	d := plain
	d.Message = &mailbox.Message{Body: plain.Body, Group: "g"}
	d.Token, d.LastDelivery, d.ReadyAt = 2, true, time.Unix(3, 0).UTC()
	if got := asMsgpack(d); got != asMsgpack(plain) {
		t.Errorf("a strict client would get %q", got)
	}
	got, err := codec.DecodeDelivery(decoderOf(encode(codec.Format{Phase: true, Extended: true}, d)), limits)
	if err != nil || !reflect.DeepEqual(got, d) {
		t.Errorf("got %+v, %v", got, err)
	}
	want := `{"message_id":"` + d.ID.String() + `","state":"delayed","body":"aGk=","group":"g","receipt":"` + d.Receipt() +
		`","last_delivery":true,"due":"1970-01-01T00:00:03Z"}`
	if got := string(codec.AppendJSON(nil, d, true)); got != want {
		t.Errorf("got %s", got)
	}
}

func TestAnUnknownFieldPassesInADeliveryButNotInAPut(t *testing.T) {
	data := "\x82" + str("later") + "\x81\xa1k\x91\x01" + str("body") + bin("hi")
	if d, err := codec.DecodeDelivery(decoderOf(data), limits); err != nil || string(d.Body) != "hi" {
		t.Errorf("as a delivery: %+v, %v", d, err)
	}
	if _, err := codec.DecodePut(decoderOf(data), limits); !errors.Is(err, mailbox.ErrInvalid) {
		t.Errorf("as a put: %v", err)
	}
}

func TestIntegersDoNotWrap(t *testing.T) {
	for _, field := range []string{"key", "deliveries", "priority"} {
		for _, n := range []string{"\xcf\xff\xff\xff\xff\xff\xff\xff\xff", "\xcf\x80\x00\x00\x00\x00\x00\x00\x00"} {
			if d, err := codec.DecodePut(decoderOf("\x81"+str(field)+n), limits); !errors.Is(err, mailbox.ErrInvalid) {
				t.Errorf("%s %q: got %+v, %v", field, n, d.Message, err)
			}
		}
	}
	d, err := codec.DecodePut(decoderOf("\x81"+str("key")+"\xcf\x7f\xff\xff\xff\xff\xff\xff\xff"), limits)
	if err != nil || d.Key != math.MaxInt64 {
		t.Errorf("the largest key: %+v, %v", d.Message, err)
	}
}

func TestLegacyTimestamps(t *testing.T) {
	when := time.Unix(1_600_000_000, 1).In(time.FixedZone("", 1))
	got := encode(codec.Format{LegacyTime: true}, mailbox.Delivery{Message: &mailbox.Message{Timestamp: when}})
	if want := withTime + bin("\x01\x00\x00\x00\x0e\xd6\xf0\x07\x00\x00\x00\x00\x01\xff\xff"); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	if back := one(t, codec.DecodeMsgpack, got).Timestamp; !back.Equal(when) {
		t.Errorf("it came back as %v", back)
	}
}

func TestTextBodies(t *testing.T) {
	for body, members := range map[string]string{
		"": `"body":""`, "a+\"é\"\n": `"body":"a+\"é\"\n"`, "\xff": `"body":"/w==","encoding":"base64"`,
	} {
		d := mailbox.Delivery{Message: &mailbox.Message{Body: []byte(body)}}
		if got := string(codec.Format{TextBody: true}.AppendJSON(nil, d)); got != noID+","+members+"}" {
			t.Errorf("%q: got %s", body, got)
		}
		if m := one(t, codec.DecodeTextJSON, `{"group":"g",`+members+"}"); string(m.Body) != body || m.Group != "g" {
			t.Errorf("%s: got %+v", members, m)
		}
	}
	wantRefusals(t, codec.DecodeTextJSON, mailbox.ErrInvalid, []refusal{
		{`{"body":{}}`, "must be a string"}, {`{"body":"?","encoding":"base64"}`, "in base64"},
		{`{"encoding":"hex"}`, "encoding must be"}, {`{"body":"a","body":"b"}`, "twice"}, {`[{"bdy":"a"}]`, "unknown field"},
	})
}

func TestTheIdempotencyWindowAndReplicatedAreSettings(t *testing.T) {
	s := mailbox.Settings{Metadata: "kept"}
	err := codec.PatchSettings(&s, []byte(`{"idempotency_window":"1d","replicated":true}`))
	want := codec.Settings{Lease: "5m0s", IdempotencyWindow: "24h0m0s", Replicated: true}
	if got := codec.ShowSettings(s); err != nil || got != want || s.Metadata != "kept" {
		t.Errorf("got %+v from %+v, %v", got, s, err)
	}
}
