package sqs

import (
	"bytes"
	"errors"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// maxValues bounds the parameters of a request, in either form. Each takes many
// times its own bytes once it is parsed. The fullest legal batch has about 450.
const maxValues = 4096

var errTooManyValues = invalidParameter.with("the request has more than %d parameters", maxValues)

// jsonOptions lets bad text through to the check of its parameter, which gives SQS's own
// error, and fails only its entry of a batch. Names must match exactly, and come once.
var jsonOptions = json.JoinOptions(jsontext.AllowInvalidUTF8(true), json.WithUnmarshalers(json.UnmarshalFromFunc(readString)))

// readJSON fills in the input from the JSON form. It ignores unknown members.
func (in *input) readJSON(body []byte) error {
	if len(body) > 2*maxValues && countValues(body) > maxValues {
		return errTooManyValues
	}
	err := json.Unmarshal(body, in, jsonOptions)
	if err == nil {
		return nil
	}
	if wrong, ok := errors.AsType[*json.SemanticError](err); ok {
		return malformedInput.with("the JSON value at %.300q has the wrong type, or is out of its type's range", wrong.JSONPointer)
	}
	return malformedInput.with("cannot read the body as JSON: %.200s", err)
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

// rawText is bytes that the JSON form writes as a string, and not in base64.
type rawText []byte

// UnmarshalJSONFrom makes a copy, which keeps neither the request nor spare capacity in memory.
func (t *rawText) UnmarshalJSONFrom(decoder *jsontext.Decoder) error {
	contents, err := readContents(decoder)
	*t = bytes.Clone(contents)
	return err
}

func readString(decoder *jsontext.Decoder, text *string) error {
	contents, err := readContents(decoder)
	*text = string(contents)
	return err
}

var errNotString = errors.New("it is not a string")

// readContents reads a string, which stays bad if it has bad UTF-8 or an unpaired surrogate.
// Package json would replace those with U+FFFD, and so store something else than was sent.
func readContents(decoder *jsontext.Decoder) ([]byte, error) {
	value, err := decoder.ReadValue()
	switch {
	case err != nil || value.Kind() == 'n':
		return nil, err
	case value.Kind() != '"':
		return nil, errNotString
	case bytes.IndexByte(value, '\\') < 0:
		return value[1 : len(value)-1], nil
	}
	contents, err := jsontext.AppendUnquote(nil, value)
	if err != nil {
		contents = append(contents, 0xff)
	}
	return contents, nil
}
