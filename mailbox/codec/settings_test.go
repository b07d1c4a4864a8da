package codec_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

func TestPatchSettings(t *testing.T) {
	const all = `{"lease":"1m0s","delay":"2s","retention":"1h0m0s","max_deliveries":3,"dead_letter":"dead","max_messages":0,` +
		`"max_body_bytes":5,"key_range":{"min":-9223372036854775808,"max":9},"dedup":true,"paused":true,"delete_when_unused":"0s"}`
	var s mailbox.Settings
	for _, step := range []struct{ patch, want string }{
		{all, all},
		{`{}`, all},
		{`{"lease":null,"delay":null,"retention":null,"max_deliveries":null,"dead_letter":null,"max_messages":null,"max_body_bytes":null,` +
			`"key_range":null,"dedup":null,"paused":null,"delete_when_unused":null}`, `{"lease":"5m0s","dedup":false,"paused":false}`},
		{`{"lease":1.5,"key_range":[1,2]}`, `{"lease":"1.5s","key_range":{"min":1,"max":2},"dedup":false,"paused":false}`},
	} {
		// A copy of the settings shares what they point to, and must not change with them.
		before := s
		shownBefore := shown(t, before)
		if err := codec.PatchSettings(&s, []byte(step.patch)); err != nil || shown(t, s) != step.want {
			t.Errorf("%s: got %s, %v", step.patch, shown(t, s), err)
		}
		if shown(t, before) != shownBefore {
			t.Errorf("%s changed the earlier settings", step.patch)
		}
	}
}

func shown(t *testing.T, s mailbox.Settings) string {
	text, err := json.Marshal(codec.ShowSettings(s))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestBadSettings(t *testing.T) {
	patch := func(data []byte, _ mailbox.Limits) ([]*mailbox.Message, bool, error) {
		return nil, false, codec.PatchSettings(new(mailbox.Settings), data)
	}
	wantRefusals(t, patch, mailbox.ErrTooLarge, []refusal{{strings.Repeat(" ", 1<<15), "at most"}})
	wantRefusals(t, patch, mailbox.ErrInvalid, []refusal{
		{``, "malformed JSON"},
		{`[]`, "settings must be a JSON object"},
		{`{"Lease":"1s"}`, `unknown setting "Lease"`},
		{`{"dedup":true,"dedup":false}`, "comes twice"},
		{`{"lease":true}`, "lease must be a duration"},
		{`{"delay":-1}`, "delay must be a duration"},
		{`{"max_messages":1.5}`, "max_messages must be a whole number"},
		{`{"dead_letter":1}`, "dead_letter must be a mailbox name"},
		{`{"paused":"yes"}`, "paused must be true or false"},
		{`{"key_range":5}`, "key_range"},
		{`{"key_range":[1]}`, "key_range"},
		{`{"key_range":[1,null]}`, "key_range"},
		{`{"key_range":{"MIN":1,"max":2}}`, "key_range"},
		{`{"key_range":{"min":1,"max":2,"step":1}}`, "key_range"},
	})
}
