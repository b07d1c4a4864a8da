package codec

import (
	"bytes"
	"encoding/json"
	"errors"
	"iter"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"
)

// This file cuts JSON into its parts, without copying, once it has been
// found valid. Decoding into a struct would match names in any letter case
// and let a repeated name pass, and a json.Decoder copies a body three times.

const jsonSpace = " \t\r\n"

func trimJSON(data []byte) []byte {
	return bytes.Trim(bytes.TrimPrefix(data, []byte("\uFEFF")), jsonSpace)
}

// jsonValue is one valid JSON value, without space around it.
type jsonValue []byte

// parseJSON checks that data is one JSON value. It also refuses text that
// encoding/json would change in silence: bad UTF-8, and lone surrogates.
func parseJSON(data []byte) (jsonValue, error) {
	// This check is several times faster than encoding/json's, which only words the error.
	if data = trimJSON(data); jsontext.Value(data).IsValid(jsontext.AllowDuplicateNames(true)) {
		return data, nil
	}
	if !utf8.Valid(data) {
		return nil, invalid("JSON must be UTF-8")
	}
	if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(data, new(struct{}))); ok {
		return nil, invalid("malformed JSON at byte %d: %v", syntax.Offset, syntax)
	}
	return nil, invalid(`malformed JSON: a \u escape is half of a surrogate pair`)
}

// measure returns the length of the value with which valid JSON begins, and how deeply it nests.
func measure(valid []byte) (length, deepest int) {
	for depth := 0; length < len(valid); length++ {
		switch valid[length] {
		case '"':
			length += closingQuote(valid[length:])
		case '[', '{':
			depth++
			deepest = max(deepest, depth)
		case ']', '}':
			if depth--; depth < 0 {
				return length, deepest
			}
		case ',', ':', ' ', '\t', '\r', '\n':
			if depth == 0 {
				return length, deepest
			}
		}
	}
	return length, deepest
}

// closingQuote finds the first quote after an even number of backslashes.
func closingQuote(valid []byte) (at int) {
	for {
		at += 1 + bytes.IndexByte(valid[at+1:], '"')
		if backslashes := at - len(bytes.TrimRight(valid[:at], `\`)); backslashes%2 == 0 {
			return at
		}
	}
}

// parts yields an array's items, or an object's names and values in turn.
func (v jsonValue) parts() iter.Seq[jsonValue] {
	return func(yield func(jsonValue) bool) {
		for rest := v[1 : len(v)-1]; len(rest) > 0; {
			n, _ := measure(rest)
			if n > 0 && !yield(rest[:n]) {
				return
			}
			rest = rest[max(n, 1):]
		}
	}
}

// members calls member for each name and value. The error calls the object what.
func (v jsonValue) members(what string, member func(name string, value jsonValue) error) error {
	if v[0] != '{' {
		return invalid("%s must be a JSON object", what)
	}
	var name jsonValue
	for part := range v.parts() {
		if name == nil {
			name = part
			continue
		}
		if err := member(string(name.text()), part); err != nil {
			return err
		}
		name = nil
	}
	return nil
}

func (v jsonValue) isNull() bool { return v[0] == 'n' }

func (v jsonValue) isString() bool { return v[0] == '"' }

// text returns the contents of a string. It may be a part of v.
func (v jsonValue) text() []byte {
	if bytes.IndexByte(v, '\\') < 0 {
		return v[1 : len(v)-1]
	}
	var text string
	_ = json.Unmarshal(v, &text) // it is valid
	return []byte(text)
}
