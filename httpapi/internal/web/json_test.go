package web

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/routing"
)

// request has the kinds of field that requests have and an exchange lacks.
type request struct {
	IDs    []string `json:"ids"`
	Delay  *int64   `json:"message_delay"`
	Policy *struct {
		Name string `json:"name"`
	} `json:"policy"`
}

// FuzzDecodeJSON requires that the faster decoder changes no result and no error.
func FuzzDecodeJSON(f *testing.F) {
	for _, body := range []string{
		``, `null`, `[]`, `{}`, ` ["a", null, "\u00e9\ud83d\ude00"] `, `["a"] x`, `["a",]`, `["a",1]`, `["\ud800"]`, "[\"\xff\"]", "\uFEFF[\"a\"]",
		`{"ids":["a"],"message_delay":-0,"policy":{"name":"n"}}`, `{"ids":[],"message_delay":null,"policy":{}}`, `{"ids":null}`,
		`{"IDS":["a"]}`, `{"messagedelay":1}`, `{"ids":["a"],"other":1}`, `{"ids":["a","b"],"ids":[null]}`, `{"policy":{"name":"n"},"policy":{}}`,
		`{"message_delay":1.0}`, `{"message_delay":1e2}`, `{"message_delay":"1"}`, `{"message_delay":9223372036854775808}`,
		`{"src":{"queue":"a"},"dst":[{"queue":"b","selector":"s"},null],"consumer":{"parallel":2,"reserve":false}}`,
		`{"dst":[{"Queue":{"queue":"b"}}]}`, `{"src":null,"consumer":{"reserve":0}}`,
	} {
		f.Add([]byte(body))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		decodesAsStandard[[]string](t, body)
		decodesAsStandard[request](t, body)
		decodesAsStandard[routing.Exchange](t, body)
	})
}

func decodesAsStandard[T any](t *testing.T, body []byte) {
	got, err := DecodeJSON[T](body)
	want, wantErr := decodeStandard[T](body)
	if !reflect.DeepEqual(got, want) || fmt.Sprint(err) != fmt.Sprint(wantErr) {
		t.Errorf("%q: got %#v, %v; want %#v, %v", body, got, err, want, wantErr)
	}
}

func BenchmarkDecodeJSON(b *testing.B) {
	receipts := make([]string, 100)
	for i := range receipts {
		receipts[i] = fmt.Sprintf(`"%040d"`, i)
	}
	body := []byte("[" + strings.Join(receipts, ",") + "]")
	for name, decode := range map[string]func([]byte) ([]string, error){"both": DecodeJSON[[]string], "standard": decodeStandard[[]string]} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if _, err := decode(body); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
