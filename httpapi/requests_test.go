package httpapi_test

import (
	"bufio"
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/httpapi"
	"github.com/lyra-mq/lyra/httpapi/internal/webtest"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

// This file tests what holds for the routes of all three APIs.

// leaseOne puts a message into jobs, takes it, and returns its receipt.
func leaseOne(s *webtest.Server) string {
	s.Want(200, "PUT", "/mailbox/jobs", "{}")
	return s.Want(200, "GET", "/mailbox/jobs?encoding=raw", "").Header.Get("Lyra-Receipt")
}

func TestNoRouteIgnoresABody(t *testing.T) {
	s := serveJobs(t)
	receipt := leaseOne(s)
	s.Want(200, "PUT", "/mailbox/jobs", "{}")
	s.Want(201, "PUT", "/x/e", `{"src":{"queue":"from"},"dst":[{"queue":"to"}]}`)
	before := s.Want(200, "GET", "/mailbox/jobs/peek", "").Body
	for _, line := range []string{
		"GET /health", "GET /", "GET /mailbox", "GET /agents", "DELETE /agents/a",
		"GET /mailbox/jobs", "DELETE /mailbox/jobs", "GET /mailbox/jobs/peek", "POST /mailbox/jobs/purge", "POST /mailbox/jobs/redrive",
		"PUT /message/ID", "DELETE /message/ID", "PATCH /message/ID?lease=0",
		"GET /queues", "DELETE /queues/jobs", "GET /messages/jobs", "DELETE /messages/ID",
		"GET /q/default/jobs?to=0", "PATCH /q/default/jobs/commit/ID", "PATCH /q/default/jobs/rollback/ID", "DELETE /q/default/jobs/ID",
		"PATCH /q/default/jobs/pause", "PATCH /q/default/jobs/resume", "POST /x/e/stop", "PUT /x/e/start", "DELETE /x/e",
	} {
		method, path, _ := strings.Cut(strings.Replace(line, "ID", receipt, 1), " ")
		for _, body := range []string{"delay=30s", `{"delay":30}`, strings.Repeat("x", 2000)} {
			s.Want(400, method, path, body, "X-MQS-MAX-MESSAGES", "1")
		}
	}
	if after := s.Want(200, "GET", "/mailbox/jobs/peek", "").Body; after != before {
		t.Errorf("the messages were %s and are %s", before, after)
	}
	for _, body := range []string{"", "{}", " { }\r\n", "null", "\x80"} {
		s.Want(200, "PATCH", "/message/"+receipt+"?lease=1h", body)
	}
}

// A server ends the request's context as soon as the client closes its sending side.
func TestClientThatClosedItsSendingSideIsServed(t *testing.T) {
	agent := httpapi.New(httpapi.Config{Router: webtest.Router(t, routing.Config{})})
	ended, end := context.WithCancel(t.Context())
	end()
	s := webtest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { agent.ServeHTTP(w, r.WithContext(ended)) }))
	s.Want(200, "POST", "/mailbox/jobs", "")
	for _, body := range []string{"small", strings.Repeat("large", routing.SmallRequest)} {
		for _, path := range []string{
			"/mailbox/jobs/peek", "/mailbox/jobs/waiters", "/mailbox/jobs", "/mailbox/jobs?wait=1m", "/messages/jobs", "/q/default/jobs",
		} {
			s.Want(200, "PUT", "/mailbox/jobs?encoding=raw", body)
			s.Want(200, "GET", path, "", "X-MQS-MAX-MESSAGES", "1", "X-MQS-WAIT-TIME", "60")
		}
	}
	s.Want(200, "POST", "/mailbox/jobs/redrive", "")
}

// Python's http.client, for one, reads nothing until it has written everything.
func TestRefusedUploadGetsItsAnswer(t *testing.T) {
	s := serveJobs(t)
	body := strings.Repeat("x", 16<<20+1)
	plain, chunked := fmt.Sprintf("Content-Length: %d\r\n\r\n", len(body)), fmt.Sprintf("Transfer-Encoding: chunked\r\n\r\n%x\r\n", len(body))
	for _, r := range []struct {
		status              int
		line, framing, tail string
	}{
		{413, "POST /messages/jobs", plain, ""},
		{413, "PUT /q/default/jobs", plain, ""},
		{413, "PUT /mailbox/jobs?encoding=raw", plain, ""},
		{413, "POST /mailbox/jobs", chunked, "\r\n0\r\n\r\n"},
		{400, "PUT /mailbox/jobs?dealy=1", plain, ""},
		{404, "PUT /nowhere", plain, ""},
	} {
		conn, err := net.Dial("tcp", s.Listener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		if _, err := io.WriteString(conn, r.line+" HTTP/1.1\r\nHost: localhost\r\n"+r.framing+body+r.tail); err != nil {
			t.Fatalf("%s: %v", r.line, err)
		}
		resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
		if err != nil || resp.StatusCode != r.status {
			t.Fatalf("%s: got %v, %v", r.line, resp, err)
		}
		_, _ = resp.Body.Close(), conn.Close()
	}
}

func TestPublicURL(t *testing.T) {
	router := webtest.Router(t, routing.Config{})
	plain := webtest.Serve(t, httpapi.New(httpapi.Config{Router: router}))
	public := webtest.Serve(t, httpapi.New(httpapi.Config{Router: router, PublicURL: &url.URL{Scheme: "http", Host: "Lyra.example:80", Path: "/mq/"}}))
	for _, header := range [][]string{
		{"Origin", "http://lyra.example"}, {"Referer", "http://lyra.example/mq/"}, {"Host", "lyra.example"}, {"Host", "lyra.example:8080"},
	} {
		public.Want(200, "GET", "/console/main.js", "", header...)
		if refusal := plain.Want(403, "GET", "/console/main.js", "", header...).Body; !strings.Contains(refusal, "-public-url") {
			t.Errorf("%v: the refusal is %s", header, refusal)
		}
	}
	for _, header := range [][]string{
		{"Origin", "https://lyra.example"}, {"Origin", "http://lyra.example:81"}, {"Origin", "http://lyra.example.test"}, {"Origin", "null"},
		{"Host", "other.example"}, {"Origin", "http://lyra.example", "Sec-Fetch-Site", "cross-site"},
	} {
		public.Want(403, "GET", "/mailbox", "", header...)
	}

	page := plain.Want(403, "GET", "/", "", "Referer", "http://other.example/<script>", "Accept", "text/html,*/*;q=0.8")
	if !strings.HasPrefix(page.Header.Get("Content-Type"), "text/html") || !strings.Contains(page.Body, "/&lt;script&gt;") {
		t.Errorf("a browser gets %v %s", page.Header, page.Body)
	}
}

func TestReceiptsCrossBetweenTheAPIs(t *testing.T) {
	s := serveJobs(t)
	for _, take := range []string{"/mailbox/jobs?encoding=raw", "/messages/jobs", "/q/default/jobs?reserve=1"} {
		for line, status := range map[string]int{
			"DELETE /message/": 200, "DELETE /messages/": 204, "PATCH /q/default/jobs/commit/": 200, "DELETE /q/default/jobs/": 204,
		} {
			method, path, _ := strings.Cut(line, " ")
			stale := leaseOne(s)
			s.Want(200, "PATCH", "/q/default/jobs/rollback/"+stale, "")
			current := s.Want(200, "GET", take, "", "X-MQS-MAX-MESSAGES", "1").Header.Get("Lyra-Receipt")
			s.Want(409, "PATCH", "/q/default/jobs/rollback/"+stale, "")
			s.Want(409, method, path+stale, "")
			s.Want(status, method, path+current, "")
			s.Want(404, method, path+current, "")
		}
	}
}

func TestEveryPutHonoursAnIdempotencyKey(t *testing.T) {
	s := serveJobs(t)
	for line, status := range map[string]int{"PUT /mailbox/jobs": 200, "POST /messages/jobs": 201, "PUT /q/default/jobs": 200} {
		method, path, _ := strings.Cut(line, " ")
		put := func() string {
			reply := s.Want(status, method, path, "{}", "Idempotency-Key", line)
			return reply.Body + reply.Header.Get("X-Mqs-Message-Id")
		}
		if first, second := put(), put(); first != second {
			t.Errorf("%s: answered %s, and then %s", line, first, second)
		}
		s.Want(400, method, path, "{}", "Idempotency-Key", strings.Repeat("k", 256))
	}
	if purged := s.Want(200, "POST", "/mailbox/jobs/purge", "").Body; purged != "{\"purged\":3}\n" {
		t.Errorf("got %s", purged)
	}
}

func TestConsumeRight(t *testing.T) {
	users, err := access.NewUsers([]access.User{
		{Name: "root", Password: "secret", Admin: true}, {Name: "worker", Password: "secret", Consume: []string{"jobs"}},
	})
	if err != nil {
		t.Fatal(err)
	}
	s := webtest.Serve(t, httpapi.New(httpapi.Config{Router: webtest.Router(t, routing.Config{Users: users})}))
	as := func(user string) []string {
		return []string{"X-MQS-MAX-MESSAGES", "1", "Authorization", "Basic " + base64.StdEncoding.EncodeToString([]byte(user+":secret"))}
	}
	root, worker := as("root"), as("worker")
	s.Want(200, "POST", "/mailbox/jobs", "", root...)
	s.Want(200, "PUT", "/mailbox/jobs", "[{},{},{},{},{}]", root...)
	take := func(path string) string { return s.Want(200, "GET", path, "", worker...).Header.Get("Lyra-Receipt") }

	receipt := take("/mailbox/jobs?encoding=raw")
	for _, line := range []string{
		"POST /mailbox/jobs/purge", "POST /mailbox/jobs/redrive", "PATCH /mailbox/jobs", "DELETE /mailbox/jobs", "PUT /mailbox/jobs",
		"DELETE /message/" + receipt + "?force=true", "DELETE /queues/jobs", "PATCH /q/default/jobs/pause", "DELETE /q/default/jobs/" + receipt,
	} {
		method, path, _ := strings.Cut(line, " ")
		s.Want(403, method, path, "{}", worker...)
	}
	s.Want(200, "PATCH", "/message/"+receipt+"?lease=1h", "", worker...)
	s.Want(200, "PUT", "/message/"+receipt, "", worker...)
	s.Want(200, "DELETE", "/message/"+take("/mailbox/jobs?encoding=raw"), "", worker...)
	s.Want(200, "POST", "/mailbox/jobs/ack", `["`+take("/mailbox/jobs?encoding=raw")+`"]`, worker...)
	s.Want(204, "DELETE", "/messages/"+take("/messages/jobs"), "", worker...)
	s.Want(200, "PATCH", "/q/default/jobs/rollback/"+take("/q/default/jobs?reserve=1"), "", worker...)
	s.Want(200, "PATCH", "/q/default/jobs/commit/"+take("/q/default/jobs?reserve=1"), "", worker...)
	if stats := s.Want(200, "GET", "/mailbox/jobs/stats", "", worker...).Body; !strings.Contains(stats, `"ready":1,"leased":0`) {
		t.Errorf("got %s", stats)
	}
}
