package httpapi_test

import (
	"bytes"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"strings"
	"testing"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/lyra-mq/lyra/httpapi"
	"github.com/lyra-mq/lyra/httpapi/internal/webtest"
	"github.com/lyra-mq/lyra/routing"
)

// sharedMessage is what all three APIs can say of a message, as Vega's MessagePack.
type sharedMessage struct {
	Body        []byte            `msgpack:"body"`
	ContentType string            `msgpack:"content_type"`
	Headers     map[string]string `msgpack:"headers"`
}

func serveJobs(t *testing.T) *webtest.Server {
	s := webtest.Serve(t, httpapi.New(httpapi.Config{Router: webtest.Router(t, routing.Config{})}))
	s.Want(200, "POST", "/mailbox/jobs", "")
	return s
}

func (m sharedMessage) httpHeaders() []string {
	headers := []string{"Content-Type", m.ContentType}
	for name, value := range m.Headers {
		headers = append(headers, "x-ks-hdr-"+name, value)
	}
	return headers
}

func messageOf(reply webtest.Reply) sharedMessage {
	m := sharedMessage{[]byte(reply.Body), reply.Header.Get("Content-Type"), map[string]string{}}
	for key := range reply.Header {
		if name, ok := strings.CutPrefix(strings.ToLower(key), "x-ks-hdr-"); ok {
			m.Headers[name] = reply.Header.Get(key)
		}
	}
	return m
}

// rawTakes takes one message as an HTTP body, in each way that there is.
var rawTakes = map[string]func(*testing.T, *webtest.Server) webtest.Reply{
	"keuss": func(_ *testing.T, s *webtest.Server) webtest.Reply {
		return s.Want(200, "GET", "/q/default/jobs?to=0", "")
	},
	"raw": func(_ *testing.T, s *webtest.Server) webtest.Reply {
		return s.Want(200, "GET", "/mailbox/jobs?encoding=raw", "")
	},
	"mqs": func(_ *testing.T, s *webtest.Server) webtest.Reply {
		return s.Want(200, "GET", "/messages/jobs", "", "X-MQS-MAX-MESSAGES", "1")
	},
	"mqs batch": func(t *testing.T, s *webtest.Server) webtest.Reply {
		reply := s.Want(200, "GET", "/messages/jobs", "", "X-MQS-MAX-MESSAGES", "2")
		_, params, _ := mime.ParseMediaType(reply.Header.Get("Content-Type"))
		parts := multipart.NewReader(strings.NewReader(reply.Body), params["boundary"])
		part, err := parts.NextRawPart()
		if err != nil {
			t.Fatal(err)
		}
		body, _ := io.ReadAll(part)
		if _, err := parts.NextRawPart(); err != io.EOF {
			t.Fatalf("after the only part: %v", err)
		}
		return webtest.Reply{Header: http.Header(part.Header), Body: string(body)}
	},
}

func TestMessagesCrossBetweenTheAPIs(t *testing.T) {
	s := serveJobs(t)
	// With no lease, one put serves every take. Keuss's pop comes last, and removes it.
	s.Want(200, "POST", "/queues/jobs", "", "X-MQS-RETENTION-SECONDS", "3600", "X-MQS-VISIBILITY-TIMEOUT-SECONDS", "0")
	puts := map[string]func(sharedMessage){
		"vega": func(m sharedMessage) {
			body, _ := msgpack.Marshal(m)
			s.Want(200, "PUT", "/mailbox/jobs", string(body), "Content-Type", "application/x-msgpack")
		},
		"mqs":   func(m sharedMessage) { s.Want(201, "POST", "/messages/jobs", string(m.Body), m.httpHeaders()...) },
		"keuss": func(m sharedMessage) { s.Want(200, "PUT", "/q/default/jobs", string(m.Body), m.httpHeaders()...) },
	}
	takes := map[string]func() sharedMessage{"vega": func() (m sharedMessage) {
		if err := msgpack.Unmarshal([]byte(s.Want(200, "GET", "/mailbox/jobs", "", "Accept", "application/x-msgpack").Body), &m); err != nil {
			t.Fatal(err)
		}
		return m
	}}
	for name, read := range rawTakes {
		takes[name] = func() sharedMessage { return messageOf(read(t, s)) }
	}
	const binary = "\x00\xff\r\n--\xc3\x28"
	for _, body := range []string{"", binary, strings.Repeat(binary, 16<<20/len(binary))} {
		sent := sharedMessage{[]byte(body), "image/png; note=x", map[string]string{"colour": "grün", "x-trace-id": "t1"}}
		for in, put := range puts {
			put(sent)
			for _, out := range []string{"vega", "raw", "mqs", "mqs batch", "keuss"} {
				if strings.HasPrefix(out, in) && out != "keuss" {
					continue
				}
				got := takes[out]()
				if !bytes.Equal(got.Body, sent.Body) || got.ContentType != sent.ContentType ||
					len(got.Headers) != 2 || got.Headers["colour"] != "grün" || got.Headers["x-trace-id"] != "t1" {
					t.Errorf("%d bytes from %s to %s: got %d bytes, %q, %v", len(body), in, out, len(got.Body), got.ContentType, got.Headers)
				}
			}
		}
	}
}

func TestStoredHeadersCannotCorruptAReply(t *testing.T) {
	const stored = `{"body":"aGVsbG8=","content_type":"text/plain\r\nX-Forged: 1","content_encoding":"a\r\n\r\nb","headers":{
		"Content-Length":"1","Transfer-Encoding":"chunked","Set-Cookie":"a=b","x-trace-id":"t\r\nX-Forged: 1",
		"two words:":"v","é\r\nX-Forged":"1","lines":"a\r\n\r\nb\u0000","nested":{"a":[1,null]}}}`
	s := serveJobs(t)
	for name, read := range rawTakes {
		s.Want(200, "PUT", "/mailbox/jobs", stored, "Content-Type", "application/json")
		reply := read(t, s)
		got := messageOf(reply)
		lines, _ := new(mime.WordDecoder).DecodeHeader(got.Headers["lines"])
		if reply.Body != "hello" || got.ContentType != "application/octet-stream" || len(got.Headers) != 8 ||
			lines != "a\r\n\r\nb\x00" || got.Headers["two%20words%3a"] != "v" || got.Headers["nested"] != `{"a":[1,null]}` {
			t.Errorf("%s: got %q with %v", name, reply.Body, reply.Header)
		}
		for _, forged := range []string{"X-Forged", "Set-Cookie", "Content-Encoding", "Transfer-Encoding"} {
			if reply.Header.Get(forged) != "" {
				t.Errorf("%s: the reply has %s", name, forged)
			}
		}
	}
}

func TestStoredHTMLCannotRunAsAPage(t *testing.T) {
	s := serveJobs(t)
	for _, name := range []string{"keuss", "mqs", "raw"} {
		s.Want(200, "PUT", "/q/default/jobs", "<script>alert(1)</script>", "Content-Type", "text/html")
		h := rawTakes[name](t, s).Header
		if h.Get("Content-Type") != "text/html" || h.Get("Content-Security-Policy") != "sandbox; default-src 'none'" ||
			h.Get("Content-Disposition") != "attachment" || h.Get("X-Content-Type-Options") != "nosniff" {
			t.Errorf("%s: got %v", name, h)
		}
	}
}
