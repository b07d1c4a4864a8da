package quickhttp

import (
	"bytes"
	"net/http"
	"net/textproto"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
)

const (
	// maxRequest bounds a plain request, head and body together.
	maxRequest = 8 << 10
	incomplete = -1
)

// parser reads plain requests. It must never accept one that net/http would
// refuse or read otherwise: FuzzParse holds it to that. Each request reuses
// the memory of the one before.
type parser struct {
	blank    *http.Request // has the context and the client's address
	prefixes []string

	request http.Request
	header  http.Header
	values  []string
	body    body
}

type body struct{ strings.Reader }

func (*body) Close() error { return nil }

// parse returns the request at the start of data, and its size. Without a
// request, the size is incomplete if more data could make one.
func (p *parser) parse(data []byte) (*http.Request, int) {
	end := bytes.Index(data, []byte("\r\n\r\n"))
	if end < 0 {
		if bytes.Count(data, []byte("\n")) != bytes.Count(data, []byte("\r\n")) {
			return nil, 0
		}
		return nil, incomplete
	}
	start, fields, _ := strings.Cut(string(data[:end+2]), "\r\n")
	p.request = *p.blank
	if !p.startLine(start) || !p.fields(fields) {
		return nil, 0
	}
	size := end + 4 + int(p.request.ContentLength)
	if size > maxRequest {
		return nil, 0
	} else if size > len(data) {
		return nil, incomplete
	}
	p.body.Reset(string(data[end+4 : size])) // a copy, because a watcher may read on
	p.request.Body = &p.body
	return &p.request, size
}

func (p *parser) startLine(line string) bool {
	r := &p.request
	r.Method, line, _ = strings.Cut(line, " ")
	r.RequestURI, r.Proto, _ = strings.Cut(line, " ")
	r.ProtoMajor, r.ProtoMinor = 1, 1
	switch r.Method {
	case http.MethodGet, http.MethodPut, http.MethodPost, http.MethodPatch, http.MethodDelete:
	default:
		return false
	}
	if r.Proto != "HTTP/1.1" || !slices.ContainsFunc(p.prefixes, func(prefix string) bool { return covers(prefix, r.RequestURI) }) {
		return false
	}
	var err error
	r.URL, err = url.ParseRequestURI(r.RequestURI)
	return err == nil
}

// covers reports whether one of Server.Prefixes applies to a request's target.
func covers(prefix, target string) bool {
	rest, found := strings.CutPrefix(target, prefix)
	return found && (prefix != "/" || rest == "" || rest[0] == '?')
}

// fields reads lines that each end in CRLF.
func (p *parser) fields(lines string) bool {
	r := &p.request
	if p.header == nil {
		p.header = http.Header{}
	}
	clear(p.header)
	r.Header, p.values = p.header, p.values[:0]
	for lines != "" {
		var line string
		line, lines, _ = strings.Cut(lines, "\r\n")
		name, value, found := strings.Cut(line, ":")
		if !found || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return false
		}
		if !p.field(textproto.CanonicalMIMEHeaderKey(name), textproto.TrimString(value)) {
			return false
		}
	}
	return r.Host != ""
}

func (p *parser) field(name, value string) bool {
	r := &p.request
	switch _, repeated := r.Header[name]; {
	case repeated || name == "Transfer-Encoding" || name == "Expect" || name == "Pragma":
		return false
	case name == "Connection" && !strings.EqualFold(value, "keep-alive"):
		return false
	case name == "Host":
		first := r.Host == ""
		r.Host = value
		return first && value != "" && httpguts.ValidHostHeader(value)
	case name == "Content-Length":
		n, err := strconv.ParseUint(value, 10, 16)
		if err != nil {
			return false
		}
		r.ContentLength = int64(n)
	}
	p.values = append(p.values, value)
	r.Header[name] = slices.Clip(p.values[len(p.values)-1:])
	return true
}
