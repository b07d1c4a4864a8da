package codec_test

import (
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

func nestedJSON(depth int) string {
	return `{"headers":{"h":` + strings.Repeat("[", depth) + strings.Repeat("]", depth) + "}}"
}

// goodJSON maps a message to its fields as they are written back.
var goodJSON = map[string]string{
	`{}`: ``,
	"\uFEFF \n{ \"body\" : \"aGk=\" ,\t\"priority\" : 1 }\r\n":                                    `,"priority":1,"body":"aGk="`,
	`{"body":null,"headers":null,"priority":null,"type":null,"timestamp":null,"message_id":null}`: ``,
	`{"body":"","headers":{},"priority":0,"type":"","timestamp":"","message_id":""}`:              ``,
	`{"b\u006fdy":"aGn\/\n"}`:                                                    `,"body":"aGn/"`,
	`{"type":"a\\","app_id":"\\\"}, \\ud800"}`:                                   `,"type":"a\\","app_id":"\\\"}, \\ud800"`,
	`{"type":"\ud83d\ude00<\u0000"}`:                                             `,"type":"😀\u003c\u0000"`,
	`{"timestamp":"2020-01-02T03:04:05+05:30"}`:                                  `,"timestamp":"2020-01-02T03:04:05+05:30"`,
	`{"headers":{"":"", "a": [ "]" , {"b" : 1.50} ], "n":18446744073709551615}}`: `,"headers":{"":"","a":["]",{"b":1.50}],"n":18446744073709551615}`,
}

var badJSON = []refusal{
	{" ", "no message"},
	{"hello", "malformed JSON at byte 1"},
	{`{"body":"aGk="`, "unexpected end"},
	{`{"body":"aGk=",}`, "malformed JSON at byte 16"},
	{`{} {}`, "after top-level value"},
	{`null`, "a message must be a JSON object"},
	{`[{},[]]`, "message 2 of the batch: a message must be"},
	{`{"Body":"aGk="}`, `unknown field "Body"`},
	{`{"payload":null}`, `unknown field "payload"`},
	{`{"payload":1}`, `unknown field "payload"`},
	{`{"body":"aGk=","body":""}`, "comes twice"},
	{`{"body":"hello"}`, "base64"},
	{`{"body":[104]}`, "base64"},
	{`{"message_id":"x"}`, "message_id must be empty"},
	{`{"type":1}`, "type must be a string"},
	{"{\"type\":\"\xff\"}", "UTF-8"},
	{`{"type":"\ud800"}`, "surrogate"},
	{`{"type":"\ude00\ud83d"}`, "surrogate"},
	{`{"priority":10}`, "priority"},
	{`{"priority":-1}`, "priority"},
	{`{"priority":1.5}`, "priority"},
	{`{"priority":"1"}`, "priority"},
	{`{"timestamp":1600000000}`, "timestamp must be a string"},
	{`{"timestamp":"2020-01-02"}`, "timestamp"},
	{`{"timestamp":"2020-01-02T03:04:05+24:00"}`, "timestamp"},
	{`{"timestamp":"0000-01-01T00:00:00+01:00"}`, "timestamp"},
	{`{"timestamp":"9999-12-31T23:59:59-01:00"}`, "timestamp"},
	{`{"headers":"{}"}`, "headers must be a JSON object"},
	{`{"headers":{"a":1,"a":2}}`, `header "a" comes twice`},
	{nestedJSON(codec.MaxDepth + 1), "nest more than 64"},
}

func TestJSON(t *testing.T) {
	for data, want := range goodJSON {
		if got := asJSON(one(t, codec.DecodeJSON, data)); got != noID+want+"}" {
			t.Errorf("%s: got %s, want %s", data, got, want)
		}
	}
	one(t, codec.DecodeJSON, nestedJSON(codec.MaxDepth))
	wantRefusals(t, codec.DecodeJSON, mailbox.ErrInvalid, badJSON)
	wantRefusals(t, codec.DecodeJSON, mailbox.ErrInvalid, []refusal{{nestedJSON(1 << 20), "max depth"}})
	wantRefusals(t, codec.DecodeJSON, mailbox.ErrTooLarge, []refusal{
		{`{"headers":{"h":"` + strings.Repeat("x", limits.HeaderBytes) + `"}}`, "-max-header-bytes"},
	})
}

func TestJSONBatch(t *testing.T) {
	messages, batch, err := codec.DecodeJSON([]byte(` [ {"type":"a"} , {"type":"b"} ] `), limits)
	if err != nil || !batch || len(messages) != 2 || messages[0].Type != "a" || messages[1].Type != "b" {
		t.Errorf("got %v, batch %t, %v", messages, batch, err)
	}
}
