package wire

import (
	"bytes"
	"testing"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/lyra-mq/lyra/mailbox"
)

func TestOnlyAClientSkipsWhatItDoesNotKnow(t *testing.T) {
	type object = map[string]any
	for name, reply := range map[string]object{
		"key":   {"Messages": []object{{"body": "x"}}, "Later": []int{1}},
		"field": {"Messages": []object{{"body": "x", "later": object{"a": 1}}}},
	} {
		data, _ := msgpack.Marshal(reply)
		for _, lenient := range []bool{true, false} {
			var f Fields
			d := Decoder{Limits: mailbox.DefaultLimits(), Lenient: lenient, data: bytes.Clone(data)}
			if err := d.Decode(&f, Messages); (err == nil) != lenient || lenient && string(f.Messages[0].Body) != "x" {
				t.Errorf("an unknown %s, lenient %v: got %+v, %v", name, lenient, f, err)
			}
		}
	}
}
