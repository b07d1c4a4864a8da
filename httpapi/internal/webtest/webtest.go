// Package webtest runs the HTTP front ends' tests against a real server and a real store.
package webtest

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing"
)

// Router starts an agent without front ends, on a new data directory unless
// config has a Store. It stops when the test ends.
func Router(t testing.TB, config routing.Config) *routing.Router {
	t.Helper()
	if config.Store == nil {
		st, err := store.Open(store.Options{Dir: t.TempDir()})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() {
			if err := st.Close(); err != nil {
				t.Error(err)
			}
		})
		config.Store = st
	}
	router, err := routing.Start(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(router.Close)
	return router
}

// Server is a handler on a loopback port.
type Server struct {
	*httptest.Server
	t testing.TB
}

// Serve serves a handler until the test ends.
func Serve(t testing.TB, handler http.Handler) *Server {
	s := &Server{httptest.NewServer(handler), t}
	t.Cleanup(func() {
		s.CloseClientConnections()
		s.Close()
	})
	return s
}

// Reply is a response that has been read.
type Reply struct {
	Status int
	Header http.Header
	Body   string
}

// Do makes a request. headers are names and values in turn.
func (s *Server) Do(method, path, body string, headers ...string) Reply {
	s.t.Helper()
	// Not the test's context, which has ended by the time that cleanups run.
	ctx, cancel := context.WithTimeout(context.Background(), 2*timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, method, s.URL+path, strings.NewReader(body))
	if err != nil {
		s.t.Fatal(err)
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Add(headers[i], headers[i+1])
	}
	req.Host = cmp.Or(req.Header.Get("Host"), req.Host)
	resp, err := s.Client().Do(req)
	if err != nil {
		s.t.Fatal(err)
	}
	defer func() { _ = resp.Body.Close() }()
	return read(s.t, resp)
}

// Want is Do, and fails the test unless the reply has this status.
func (s *Server) Want(status int, method, path, body string, headers ...string) Reply {
	s.t.Helper()
	reply := s.Do(method, path, body, headers...)
	if reply.Status != status {
		s.t.Fatalf("%s %s: got %d %.500s, want %d", method, path, reply.Status, reply.Body, status)
	}
	return reply
}

func read(t testing.TB, resp *http.Response) Reply {
	t.Helper()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		t.Fatal(err)
	}
	return Reply{resp.StatusCode, resp.Header, string(body)}
}

// timeout is how long a test waits for something that should happen at once.
const timeout = 30 * time.Second

// Eventually waits for a condition.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(timeout); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
