package sqs

import (
	"crypto/md5"
	"encoding/binary"
	"encoding/hex"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"unicode/utf8"

	"github.com/google/uuid"
)

const (
	jsonType     = "application/x-amz-json-1.0"
	xmlType      = "text/xml"
	xmlHeader    = `<?xml version="1.0"?>`
	xmlNamespace = ` xmlns="http://queue.amazonaws.com/doc/2012-11-05/"`
)

// reply writes an action's result in either wire form, so that each action
// describes its result once. Empty lists and maps are left out.
type reply struct {
	json      bool
	action    string
	hasResult bool
	body      []byte
}

func (r *reply) contentType() string {
	if r.json {
		return jsonType
	}
	return xmlType
}

func (r *reply) write(parts ...string) {
	for _, part := range parts {
		r.body = append(r.body, part...)
	}
}

func (r *reply) begin(json bool, action string, hasResult bool) {
	*r = reply{json: json, action: action, hasResult: hasResult}
	if hasResult {
		r.body = make([]byte, 0, 256)
	}
	switch {
	case json && hasResult:
		r.write("{")
	case hasResult:
		r.write(xmlHeader, "<", action, "Response", xmlNamespace, "><", action, "Result>")
	case !json:
		r.write(xmlHeader, "<", action, "Response", xmlNamespace, ">")
	}
}

// end returns the whole body.
func (r *reply) end(requestID string) []byte {
	switch {
	case r.json && r.hasResult:
		r.write("}")
	case r.hasResult:
		r.write("</", r.action, "Result>")
	}
	if !r.json {
		r.write("<ResponseMetadata><RequestId>", requestID, "</RequestId></ResponseMetadata></", r.action, "Response>")
	}
	return r.body
}

// newRequestID makes up a reply's ID, and sets it as a header.
func newRequestID(w http.ResponseWriter) string {
	var id uuid.UUID
	binary.BigEndian.PutUint64(id[:8], rand.Uint64())
	binary.BigEndian.PutUint64(id[8:], rand.Uint64())
	id[6], id[8] = id[6]&0x0f|0x40, id[8]&0x3f|0x80 // the version and variant of a random UUID
	text := id.String()
	w.Header()["X-Amzn-Requestid"] = []string{text}
	return text
}

// comma separates a JSON value from the one before, if there is one.
func (r *reply) comma() {
	if last := r.body[len(r.body)-1]; last != '{' && last != '[' {
		r.write(",")
	}
}

// open begins a member or an element, and close ends it.
func (r *reply) open(name string) {
	if r.json {
		r.comma()
		r.write(`"`, name, `":`)
	} else {
		r.write("<", name, ">")
	}
}

func (r *reply) close(name string) {
	if !r.json {
		r.write("</", name, ">")
	}
}

func (r *reply) text(name, value string) {
	r.open(name)
	r.quote(value)
	r.close(name)
}

// optional is text for a member that is left out when it is empty.
func (r *reply) optional(name, value string) {
	if value != "" {
		r.text(name, value)
	}
}

// hex is text for bytes in hexadecimal, without a string in between.
func (r *reply) hex(name string, data []byte) {
	r.open(name)
	r.write(r.quoteMark())
	r.body = hex.AppendEncode(r.body, data)
	r.write(r.quoteMark())
	r.close(name)
}

func (r *reply) md5(name string, data []byte) {
	sum := md5.Sum(data)
	r.hex(name, sum[:])
}

// literal writes a value that JSON does not quote.
func (r *reply) literal(name, value string) {
	r.open(name)
	r.write(value)
	r.close(name)
}

func (r *reply) number(name string, n int64) { r.literal(name, strconv.FormatInt(n, 10)) }

// repeat writes n items. In JSON they are a member, between brackets. In XML each is an element, with no wrapper.
func (r *reply) repeat(member, brackets, element string, n int, item func(i int)) {
	if n == 0 {
		return
	}
	if r.json {
		r.open(member)
		r.write(brackets[:1])
	}
	for i := range n {
		if r.json {
			r.comma()
		} else {
			r.open(element)
		}
		item(i)
		r.close(element)
	}
	if r.json {
		r.write(brackets[1:])
	}
}

func (r *reply) object(members func()) {
	if r.json {
		r.write("{")
	}
	if members(); r.json {
		r.write("}")
	}
}

// objects writes a list of n structures.
func (r *reply) objects(member, element string, n int, members func(i int)) {
	r.repeat(member, "[]", element, n, func(i int) { r.object(func() { members(i) }) })
}

// texts writes a list of strings.
func (r *reply) texts(member, element string, values []string) {
	r.repeat(member, "[]", element, len(values), func(i int) { r.quote(values[i]) })
}

// keyed writes one item of a map. XML names its key keyElement.
func (r *reply) keyed(keyElement, key string, value func()) {
	if r.json {
		r.quote(key)
		r.write(":")
	} else {
		r.text(keyElement, key)
		r.open("Value")
	}
	value()
	r.close("Value")
}

// pairs writes a map of strings, sorted.
func (r *reply) pairs(member, element, keyElement string, pairs map[string]string) {
	if len(pairs) == 0 {
		return
	}
	keys := slices.Sorted(maps.Keys(pairs))
	r.repeat(member, "{}", element, len(keys), func(i int) {
		r.keyed(keyElement, keys[i], func() { r.quote(pairs[keys[i]]) })
	})
}

// escapes has what stands for each ASCII character in one wire form, or "" if it stands for itself.
type escapes [utf8.RuneSelf]string

var (
	jsonEscapes = newEscapes(escapes{'\t': `\t`, '\n': `\n`, '\r': `\r`, '"': `\"`, '\\': `\\`})
	xmlEscapes  = newEscapes(escapes{'\t': "\t", '\n': "\n", '\r': "&#xD;", '"': "&quot;", '&': "&amp;", '<': "&lt;", '>': "&gt;"})
)

const replacement = string(utf8.RuneError)

func newEscapes(e escapes) *escapes {
	for b := range ' ' {
		if e[b] == "" {
			e[b] = replacement
		}
	}
	return &e
}

func (r *reply) quoteMark() string {
	if r.json {
		return `"`
	}
	return ""
}

// quote writes a string value. A character that SQS cannot carry becomes U+FFFD. A
// message never has one here, but the text of an error or another protocol's name can.
func (r *reply) quote(text string) {
	table, mark := xmlEscapes, r.quoteMark()
	if r.json {
		table = jsonEscapes
	}
	r.write(mark)
	written := 0
	for i, size := 0, 0; i < len(text); i += size {
		escape := ""
		if size = 1; text[i] < utf8.RuneSelf {
			escape = table[text[i]]
		} else {
			var char rune
			if char, size = utf8.DecodeRuneInString(text[i:]); size == 1 || !isAllowed(char) {
				escape = replacement
			}
		}
		if escape != "" {
			r.write(text[written:i], escape)
			written = i + size
		}
	}
	r.write(text[written:], mark)
}
