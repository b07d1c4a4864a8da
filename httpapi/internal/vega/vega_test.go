package vega

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/httpapi/internal/webtest"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

func handler(t testing.TB, config routing.Config) http.Handler {
	config.Name = "here"
	mux := web.NewMux(webtest.Router(t, config), web.Options{})
	Register(mux, false)
	return mux
}

// serve starts an agent that has the mailbox m.
func serve(t testing.TB, config routing.Config) *webtest.Server {
	s := webtest.Serve(t, handler(t, config))
	s.Want(200, "POST", "/mailbox/m", "")
	return s
}

func decode[T any](t testing.TB, reply webtest.Reply) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(reply.Body), &value); err != nil {
		t.Fatalf("%d %.200q: %v", reply.Status, reply.Body, err)
	}
	return value
}

type message struct {
	ID         string `json:"message_id"`
	Deliveries int
	Body       []byte
}

func statsOf(t testing.TB, s *webtest.Server) mailboxStats {
	t.Helper()
	return decode[mailboxStats](t, s.Want(200, "GET", "/mailbox/m/stats", ""))
}

func TestTranscripts(t *testing.T) {
	spec := loadSpec(t)
	webtest.Transcripts(t, "testdata/*.txt", func(t *testing.T) *webtest.Server {
		return webtest.Serve(t, conforming(t, spec, handler(t, routing.Config{})))
	})
}

func TestMsgpack(t *testing.T) {
	t.Parallel()
	s := serve(t, routing.Config{})
	const fields = "\xa7headers\x81\xa1n\xcf\xff\xff\xff\xff\xff\xff\xff\xff\xa9timestamp"
	const old, written = "\x83" + fields + "\xa4\x5f\x5e\x10\x00\xa4body\xa2hi", fields + "\xd6\xff\x5f\x5e\x10\x00\xa4body\xc4\x02hi"
	for _, mediaType := range []string{msgpackType, "Application/MsgPack; v=5"} {
		receipt := s.Want(200, "PUT", "/mailbox/m", old, "Content-Type", mediaType, "Accept", mediaType).Body
		id, isReceipt := strings.CutPrefix(receipt, "\x81\xaamessage_id\xd9\x24")
		want := "\x85" + receipt[1:] + "\xaadeliveries\x01" + written
		if got := s.Want(200, "GET", "/mailbox/m", "", "Accept", mediaType); !isReceipt || got.Body != want {
			t.Errorf("%s: the receipt is %q, and the message %q", mediaType, receipt, got.Body)
		}
		s.Want(200, "DELETE", "/message/"+id, "")
	}

	s.Want(200, "PUT", "/mailbox/m", "\x92"+old+old, "Content-Type", msgpackType)
	const inJSON = `"headers":{"n":18446744073709551615},"deliveries":1,"timestamp":"2020-09-13T12:26:40Z","body":"aGk=",`
	if got := s.Want(200, "GET", "/mailbox/m", "").Body; !strings.Contains(got, inJSON) {
		t.Errorf("in JSON: %s", got)
	}
	if got := s.Want(200, "GET", "/mailbox/m?max=5", "", "Accept", msgpackType).Body; got[:2] != "\x91\x85" || !strings.HasSuffix(got, written) {
		t.Errorf("as an array: %q", got)
	}
}

func TestMsgpackHasNewFieldsOnlyOnRequest(t *testing.T) {
	t.Parallel()
	s := serve(t, routing.Config{})
	for accept, want := range map[string]bool{msgpackType: false, msgpackType + "; fields=all": true} {
		s.Want(200, "PUT", "/mailbox/m?group=g", "{}")
		got := s.Want(200, "GET", "/mailbox/m", "", "Accept", accept).Body
		if strings.Contains(got, "\xa7receipt") != want || strings.Contains(got, "\xa5group") != want {
			t.Errorf("Accept: %s: got %q", accept, got)
		}
		s.Want(200, "POST", "/mailbox/m/purge", "")
	}
}

func TestLegacyTimestamps(t *testing.T) {
	t.Parallel()
	mux := web.NewMux(webtest.Router(t, routing.Config{}), web.Options{})
	Register(mux, true)
	s := webtest.Serve(t, mux)
	s.Want(200, "POST", "/mailbox/m", "")
	s.Want(200, "PUT", "/mailbox/m", `[{"timestamp":"2020-09-13T12:26:40Z"},{"timestamp":"2020-09-13T12:26:40Z"}]`)
	want, _ := time.Unix(1_600_000_000, 0).UTC().MarshalBinary()
	for _, path := range []string{"/mailbox/m/peek", "/mailbox/m", "/mailbox/m?max=2"} {
		if got := s.Want(200, "GET", path, "", "Accept", msgpackType).Body; !strings.Contains(got, string(want)) {
			t.Errorf("%s: got %q", path, got)
		}
	}
}

func TestAccept(t *testing.T) {
	t.Parallel()
	s := serve(t, routing.Config{})
	for accept, want := range map[string]string{
		"":                           web.JSONType,
		"*/*":                        web.JSONType,
		"text/html":                  web.JSONType,
		"APPLICATION/X-MSGPACK":      msgpackType,
		"*/*, application/msgpack":   msgpackType,
		"application/x-msgpack; Q=0": web.JSONType,

		"application/x-msgpack, application/json":               web.JSONType,
		"application/json;q=0.5, application/x-msgpack;q=0.9":   msgpackType,
		"application/x-msgpack;q=0.5, application/*":            web.JSONType,
		"application/json;q=0, */*":                             msgpackType,
		"text/plain, application/x-msgpack;v=1;q=0.2,*/*;q=0.1": msgpackType,
	} {
		if got := s.Want(200, "GET", "/mailbox/m/peek", "", "Accept", accept).Header.Get("Content-Type"); got != want {
			t.Errorf("Accept: %s: got %s", accept, got)
		}
	}
}

func TestBadRequestsChangeNothing(t *testing.T) {
	t.Parallel()
	limits := mailbox.DefaultLimits()
	limits.MessageBytes, limits.HeaderBytes, limits.BatchMessages = 6, 200, 3
	s := serve(t, routing.Config{Limits: limits})
	s.Want(200, "PUT", "/mailbox/m", `[{"body":"MTIzNDU2"},{}]`)
	leased := "/message/" + decode[message](t, s.Want(200, "GET", "/mailbox/m", "")).ID
	before := s.Want(200, "GET", "/mailbox/m/peek?max=3", "").Body

	type request struct {
		status                       int
		line, mediaType, body, cause string
	}
	const put = "PUT /mailbox/m"
	requests := []request{
		{400, put, "", "", "no message"},
		{400, put + "?group=" + strings.Repeat("g", 256), "", "{}", "255"},
		{400, "PUT " + leased + "?reason=" + strings.Repeat("r", 1025), "", "", "1024"},
		{413, put + "?encoding=raw", "", "1234567", "over 6 bytes"},
		{413, "POST /mailbox/m/ack", "", `["a","b","c","d"]`, "3"},
		{400, put, "text/plain", "hello", "malformed JSON"},
		{400, put, "", `[]`, "no messages"},
		{400, put, "", `{"body":"hello"}`, "base64"},
		{400, put, "", `{"message_id":"a-b-c-d"}`, "message_id"},
		{400, put, "", `[{},{"bdy":""}]`, `message 2 of the batch: unknown field "bdy"`},
		{400, put, "", `{"headers":{"h":` + strings.Repeat("[", 1<<20), "depth"},
		{400, put, formType, "", "no message"},
		{400, put, formType, "hello", `unknown field "hello"`},
		{400, put, formType, "body", "no value"},
		{400, put, formType, `{"job":1}`, `unknown field "job"`},
		{400, put, formType, `{"body":`, "malformed JSON"},
		{400, put, msgpackType, `{"body":""}`, "malformed MessagePack"},
		{400, put, msgpackType, "\x90", "no messages"},
		{400, put, msgpackType, "\x81\xa4body\xc6\xff\xff\xff\xff", "cut short"},
		{400, put, msgpackType, strings.Repeat("\x91", 1<<20), "nest"},
		{413, put, "", `[{},{"body":"MTIzNDU2Nw=="}]`, "-max-message-bytes"},
		{413, put, formType, "body=1234567", "-max-message-bytes"},
		{413, put, msgpackType, "\x81\xa4body\xa71234567", "-max-message-bytes"},
		{413, put, formType, "type=" + strings.Repeat("x", 201), "-max-header-bytes"},
		{413, put, "", `{"headers":{"h":"` + strings.Repeat("x", 201) + `"}}`, "-max-header-bytes"},
		{413, put, "", `[{},{},{},{}]`, "-max-batch-messages"},
		{400, put + "?key=9223372036854775808", "", "{}", "key must be a whole number"},
		{400, put + "?dealy=1s", "", "{}", `"dealy"; this request takes delay, key`},
		{400, put + "?delay=1&delay=2", "", "{}", "comes twice"},
		{400, put + "?delay=%zz", "", "{}", "the query"},
		{400, "GET /mailbox/m?max=0", "", "", "max must be"},
		{400, "GET /mailbox/m?max=4", "", "", "from 1 to 3"},
		{400, "GET /mailbox/m/peek?after=1", "", "", "after must be a message ID"},
		{400, "GET /mailbox?limit=0", "", "", "limit must be"},
		{400, "GET /mailbox?sort=size", "", "", "sort must be"},
		{400, "GET /mailbox?sort=ready&after=a", "", "", "after needs sort=name"},
		{400, "DELETE " + leased + "?delivery=0", "", "", "delivery must be"},
		{400, "PATCH " + leased, "", "", "?lease="},
		{400, "POST /mailbox/:mine", "", "", "reserved"},
		{400, "DELETE /mailbox/:default", "", "", "reserved"},
		{400, "POST /mailbox/new", formType, "lease=1m", "malformed JSON"},
		{400, "POST /mailbox/new", "", `{"leese":"1m"}`, `unknown setting "leese"`},
		{400, "POST /mailbox/new", "", `{"max_deliveries":1}`, "set together"},
		{400, "POST /mailbox/m", "", `{"key_range":[1,0]}`, "min is above max"},
		{413, "POST /mailbox/new", "", "{" + strings.Repeat(" ", 20_000) + "}", "settings take at most"},
	}
	for _, value := range []string{"", "soon", "-1", "1w", "1e9", "99999999999"} {
		for _, line := range []string{put + "?delay", "GET /mailbox/m?wait", "GET /mailbox/m?lease", "PUT " + leased + "?delay", "PATCH " + leased + "?lease"} {
			_, name, _ := strings.Cut(line, "?")
			requests = append(requests, request{400, line + "=" + value, "", "{}", name + " must be a duration"})
		}
	}
	for name, cause := range map[string]string{"a%20b": "space", "a%0Ab": "control", "%FF": "UTF-8", strings.Repeat("n", 256): "255"} {
		for _, r := range (dialect{}).routes() {
			if path, named := strings.CutPrefix(r.path, "/mailbox/:name"); named {
				requests = append(requests, request{400, r.method + " /mailbox/" + name + path, "", "{}", cause})
			}
		}
	}
	for _, r := range requests {
		method, path, _ := strings.Cut(r.line, " ")
		reply := s.Do(method, path, r.body, "Content-Type", r.mediaType)
		if cause := decode[struct{ Error string }](t, reply).Error; reply.Status != r.status || !strings.Contains(cause, r.cause) {
			t.Errorf("%s %.60q: got %d %s, want %d with %q", r.line, r.body, reply.Status, cause, r.status, r.cause)
		}
	}

	if after := s.Want(200, "GET", "/mailbox/m/peek", "").Body; after != before {
		t.Errorf("the messages were %s and are %s", before, after)
	}
	if all := decode[page[mailboxStats]](t, s.Want(200, "GET", "/mailbox", "")); all.Total != 1 || all.Mailboxes[0].KeyRange != nil {
		t.Errorf("the mailboxes are %+v", all)
	}
}

func TestHugeRequestIsRefusedUnread(t *testing.T) {
	s := serve(t, routing.Config{})
	conn := send(t, s, "PUT /mailbox/m HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1099511627776\r\n\r\n")
	if status := statusFrom(t, conn); status != 413 {
		t.Errorf("got %d", status)
	}
}

func BenchmarkPutTakeAck(b *testing.B) {
	s := serve(b, routing.Config{})
	s.Client().Transport.(*http.Transport).MaxIdleConnsPerHost = 1000
	body := `{"body":"` + strings.Repeat("A", 256) + `"}`
	b.ReportAllocs()
	b.SetParallelism(16)
	b.RunParallel(func(pb *testing.PB) {
		for pb.Next() {
			s.Want(200, "PUT", "/mailbox/m", body)
			s.Want(200, "DELETE", "/message/"+decode[message](b, s.Want(200, "GET", "/mailbox/m?wait=1m", "")).ID, "")
		}
	})
}
