package sqs

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"strconv"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// maxValues bounds the parameters of a request, in either form. Each takes many
// times its own bytes once it is parsed. The fullest legal batch has about 450.
const maxValues = 4096

var errTooManyValues = invalidParameter.with("the request has more than %d parameters", maxValues)

// readJSON fills in the input from the JSON form. It ignores unknown members.
func (in *input) readJSON(body []byte) error {
	if len(body) > 2*maxValues && countValues(body) > maxValues {
		return errTooManyValues
	}
	err := json.Unmarshal(body, in)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return malformedInput.with("%.200s cannot be a JSON %.64s", cmp.Or(lastSegment(wrong.Field, "."), "the body"), wrong.Value)
	}
	if err != nil {
		return malformedInput.with("cannot read the body as JSON: %.200s", err)
	}
	return nil
}

// countValues returns about how many values a JSON text has, by the commas outside its strings.
func countValues(text []byte) (n int) {
	inString := false
	for i := 0; i < len(text); i++ {
		switch b := text[i]; {
		case b == '"':
			inString = !inString
		case b == '\\':
			i++
		case b == ',' && !inString:
			n++
		}
	}
	return n
}

// rawText is a JSON string whose faults are kept. Package json would replace bad UTF-8
// and unpaired surrogates with U+FFFD, and so store another message than was sent.
type rawText []byte

// UnmarshalJSON relies on package json to have checked the syntax.
func (t *rawText) UnmarshalJSON(quoted []byte) error {
	if quoted[0] != '"' {
		return json.Unmarshal(quoted, new(string)) // nil for null, and otherwise the usual error
	}
	rest := quoted[1 : len(quoted)-1]
	text := make([]byte, 0, len(rest))
	for {
		plain, escaped, found := bytes.Cut(rest, []byte{'\\'})
		if text = append(text, plain...); !found {
			break
		}
		text, rest = appendUnescaped(text, escaped)
	}
	if *t = text; cap(text) > 2*len(text) { // The mailbox's cache counts only the length.
		*t = bytes.Clone(text)
	}
	return nil
}

var shortEscapes = [256]byte{'"': '"', '\\': '\\', '/': '/', 'b': '\b', 'f': '\f', 'n': '\n', 'r': '\r', 't': '\t'}

// appendUnescaped reads the escape whose backslash came just before escaped. An
// unpaired surrogate becomes a byte that is not UTF-8.
func appendUnescaped(text, escaped []byte) (longer, rest []byte) {
	if escaped[0] != 'u' {
		return append(text, shortEscapes[escaped[0]]), escaped[1:]
	}
	r, rest := hexRune(escaped[1:5]), escaped[5:]
	if !utf16.IsSurrogate(r) {
		return utf8.AppendRune(text, r), rest
	}
	if bytes.HasPrefix(rest, []byte(`\u`)) {
		if r = utf16.DecodeRune(r, hexRune(rest[2:6])); r != unicode.ReplacementChar {
			return utf8.AppendRune(text, r), rest[6:]
		}
	}
	return append(text, 0xff), rest
}

func hexRune(digits []byte) rune {
	n, _ := strconv.ParseUint(string(digits), 16, 16)
	return rune(n)
}
