package web

import (
	"bytes"
	"encoding/json"
	"errors"
	"reflect"
	"strings"

	jsonv2 "github.com/go-json-experiment/json"

	"github.com/lyra-mq/lyra/mailbox"
)

// DecodeJSON reads one JSON value. A misspelt field is an error,
// and errors speak of JSON, not of Go's types.
//
// The faster decoder goes first. It is also the stricter: it refuses a name in another
// case, a repeated name and bad UTF-8. So the standard one judges whatever it refuses.
func DecodeJSON[T any](body []byte) (T, error) {
	var value T
	if jsonv2.Unmarshal(body, &value, jsonv2.RejectUnknownMembers(true)) == nil {
		return value, nil
	}
	return decodeStandard[T](body)
}

// decodeStandard is DecodeJSON with encoding/json alone.
func decodeStandard[T any](body []byte) (value T, err error) {
	body = bytes.TrimPrefix(body, []byte("\uFEFF"))
	if err = json.Unmarshal(body, new(json.RawMessage)); err == nil {
		dec := json.NewDecoder(bytes.NewReader(body))
		dec.DisallowUnknownFields()
		err = dec.Decode(&value)
	}
	if e, ok := errors.AsType[*json.SyntaxError](err); ok {
		return value, mailbox.ErrInvalid.With("the body is not JSON: %v, at byte %d", e, e.Offset)
	}
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		if e.Field == "" {
			e.Field = "the body"
			if e.Type != reflect.TypeFor[T]() {
				e.Field = "each item"
			}
		}
		return value, mailbox.ErrInvalid.With("%s must be %s, not %.64s", e.Field, jsonKind(e.Type), e.Value)
	}
	if err != nil {
		return value, mailbox.ErrInvalid.With("%.200s", strings.TrimPrefix(err.Error(), "json: "))
	}
	return value, nil
}

func jsonKind(t reflect.Type) string {
	switch t.Kind() {
	case reflect.Struct:
		return "an object"
	case reflect.Slice:
		return "a list"
	case reflect.String:
		return "a string"
	case reflect.Bool:
		return "true or false"
	default:
		return "a whole number"
	}
}
