package web

import (
	"cmp"
	"fmt"
	"mime"
	"net/http"
	"slices"
	"strings"

	"github.com/lyra-mq/lyra/mailbox"
)

// This file is for the APIs in which an HTTP body is a message's body, and HTTP
// headers say the rest. What is stored may come from any protocol, and is not
// trusted to be HTTP.

// headerPrefix marks a message's own headers, so that none of them can mean
// anything to HTTP. Keuss defines it, and the other APIs use it too.
const headerPrefix = "x-ks-hdr-"

// ReceiptHeader carries a delivery's receipt where the reply's body is the message's.
const ReceiptHeader = "Lyra-Receipt"

// BytesType is the Content-Type of a message that has none.
const BytesType = "application/octet-stream"

// NewMessage makes a message of a request, or of one part of it.
func NewMessage(h http.Header, body []byte) *mailbox.Message {
	m := &mailbox.Message{Body: body, ContentType: ContentType(h), ContentEncoding: strings.Join(h["Content-Encoding"], ", ")}
	for key, values := range h {
		if len(key) > len(headerPrefix) && strings.EqualFold(key[:len(headerPrefix)], headerPrefix) {
			name := strings.ToLower(key[len(headerPrefix):])
			m.Headers = append(m.Headers, mailbox.Header{Name: name, Value: strings.Join(values, ", ")})
		}
	}
	slices.SortFunc(m.Headers, func(a, b mailbox.Header) int { return cmp.Compare(a.Name, b.Name) })
	return m
}

// ContentType returns that header, without the quotes that mqs's examples put around it.
func ContentType(h http.Header) string {
	text := h.Get("Content-Type")
	if len(text) >= 2 && text[0] == '"' && text[len(text)-1] == '"' {
		return text[1 : len(text)-1]
	}
	return text
}

// Describe adds a message's type, encoding and headers to a reply, or to one part of it.
func Describe(h http.Header, m *mailbox.Message) {
	h["Content-Type"] = []string{BytesType}
	if strings.TrimSpace(m.ContentType) != "" && !hasControl(m.ContentType) {
		h["Content-Type"][0] = m.ContentType
	}
	if m.ContentEncoding != "" && !hasControl(m.ContentEncoding) {
		h["Content-Encoding"] = []string{m.ContentEncoding}
	}
	for _, header := range m.Headers {
		key := headerPrefix + escapeHeaderName(header.Name)
		h[key] = append(h[key], HeaderValue(header.Text()))
	}
}

func hasControl(text string) bool {
	return strings.ContainsFunc(text, func(r rune) bool { return r < ' ' && r != '\t' || r == 0x7f })
}

// HeaderValue returns text as it is if a header can hold it, else as RFC 2047 words.
func HeaderValue(text string) string {
	if hasControl(text) {
		return mime.BEncoding.Encode("utf-8", text)
	}
	return text
}

// escapeHeaderName percent-encodes the bytes that a header's name cannot hold.
func escapeHeaderName(name string) string {
	var b strings.Builder
	for _, c := range []byte(name) {
		if c > ' ' && c < 0x7f && strings.IndexByte(`"(),/:;<=>?@[\]{}`, c) < 0 {
			b.WriteByte(c)
		} else {
			fmt.Fprintf(&b, "%%%02X", c)
		}
	}
	return b.String()
}

// describeBody sets the headers of a reply whose body is a message's, and returns its
// type. A browser will save it, or at worst show it without scripts and in an origin of its own.
func (c *Call) describeBody(d mailbox.Delivery) (contentType string) {
	h := c.Writer.Header()
	Describe(h, d.Message)
	h.Set("Content-Security-Policy", "sandbox; default-src 'none'")
	h.Set("Content-Disposition", "attachment")
	h.Set("Cache-Control", "no-store")
	return h.Get("Content-Type")
}
