package selector

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/dop251/goja"

	"github.com/lyra-mq/lyra/mailbox"
)

const (
	// typeHeader is how a selector sees a message's content type.
	typeHeader = "content-type"
	// timePerByte is a pace that goja's JSON beats many times over.
	timePerByte = 5 * time.Microsecond
)

// call is one run of a selector. Its exported methods are for harness.js, and
// the selector cannot reach them.
type call struct {
	runtime  *goja.Runtime
	watchdog *watchdog
	original *mailbox.Message
	kind     string

	verdict  Verdict
	accepted bool
	thrown   error
}

// Headers returns a JSON object of texts, with names in lower case.
func (c *call) Headers() (string, error) {
	headers := make(map[string]string, len(c.original.Headers)+1)
	for _, h := range c.original.Headers {
		headers[strings.ToLower(h.Name)] = h.Text()
	}
	if c.original.ContentType != "" {
		headers[typeHeader] = c.original.ContentType
	}
	text, err := json.Marshal(headers)
	return string(text), err
}

// Kind says how to read the body. One that is not what its type says is text, or failing that bytes.
func (c *call) Kind() string {
	if c.kind != "" {
		return c.kind
	}
	m := c.original
	switch {
	case !isJSON(m.ContentType) && !strings.HasPrefix(mediaType(m.ContentType), "text/"), !utf8.Valid(m.Body):
		c.kind = "bytes"
	case isJSON(m.ContentType) && json.Valid(m.Body): // which also bounds its depth
		c.kind = "json"
	default:
		c.kind = "text"
	}
	return c.kind
}

func mediaType(contentType string) string {
	name, _, _ := strings.Cut(strings.ToLower(contentType), ";")
	return strings.TrimSpace(name)
}

func isJSON(contentType string) bool {
	name := mediaType(contentType)
	return name == "application/json" || strings.HasSuffix(name, "+json")
}

func (c *call) Text() string { return string(c.original.Body) }

func (c *call) Bytes() goja.ArrayBuffer {
	return c.runtime.NewArrayBuffer(bytes.Clone(c.original.Body))
}

// Unhurried gives the conversion of a body time of its own, by its size: a
// large message must not make a quick selector fail.
func (c *call) Unhurried(convert func()) {
	defer c.watchdog.allow(c.watchdog.allow(timeLimit + time.Duration(len(c.original.Body))*timePerByte))
	convert()
}

// edit returns the copy, to be changed.
func (c *call) edit() *mailbox.Message {
	c.verdict.Changed = true
	return c.verdict.Message
}

func (c *call) DeleteHeader(name string) {
	m, name := c.edit(), strings.ToLower(name)
	if name == typeHeader {
		m.ContentType = ""
	}
	m.Headers = slices.DeleteFunc(slices.Clone(m.Headers), func(h mailbox.Header) bool { return strings.ToLower(h.Name) == name })
}

func (c *call) SetHeader(name, text string) {
	c.DeleteHeader(name)
	if m, name := c.edit(), strings.ToLower(name); name == typeHeader {
		m.ContentType = text
	} else {
		m.Headers = append(m.Headers, mailbox.Header{Name: name, Value: text})
	}
}

func (c *call) SetBytes(body goja.ArrayBuffer) {
	if !bytes.Equal(body.Bytes(), c.original.Body) {
		c.edit().Body = bytes.Clone(body.Bytes()) // the selector may have kept it in env.state
	}
}

// SetText labels JSON as such, unless the selector has chosen a type itself.
func (c *call) SetText(text string, asJSON bool) {
	m := c.edit()
	m.Body = []byte(text)
	if asJSON && m.ContentType == c.original.ContentType && !isJSON(m.ContentType) {
		m.ContentType = "application/json"
	}
}

func (c *call) Schedule(name string, n float64) {
	switch name {
	case "delay":
		c.verdict.Delay = &n
	case "mature":
		c.verdict.Mature = &n
	case "tries":
		c.verdict.Tries = &n
	}
}

func (c *call) Accept() { c.accepted = true }

func (c *call) Threw(text string) { c.thrown = fmt.Errorf("the selector threw %.300s", text) }
