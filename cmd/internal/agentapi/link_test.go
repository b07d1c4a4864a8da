package agentapi

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

func TestMain(m *testing.M) { agenttest.Main(m) }

// The requests allow the agent an hour, so only TCP can end them.
func TestDeadLinkEndsRequests(t *testing.T) {
	if testing.Short() {
		t.Skip("it waits for TCP to give up")
	}
	agenttest.InSandbox(t, func(s agenttest.Sandbox) {
		polling, done := make(chan struct{}), make(chan struct{})
		server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/poll" {
				close(polling)
				<-done
			}
		}))
		defer server.Close()
		defer close(done)
		ctx, cancel := context.WithTimeout(t.Context(), agenttest.Patience)
		defer cancel()
		failures := make(chan error)
		request := func(c *Client, path string) {
			_, err := c.Do(ctx, Request{Method: http.MethodPut, Path: path, Wait: time.Hour})
			failures <- err
		}

		waiting, sending := New(Endpoint{URL: server.URL}), New(Endpoint{URL: server.URL})
		go request(sending, "/connect")
		if err := <-failures; err != nil {
			t.Fatal(err)
		}
		go request(waiting, "/poll")
		<-polling
		loopback := &agenttest.Agent{Host: "127.0.0.1"}
		s.Cut(loopback, loopback)
		go request(sending, "/put")
		for range 2 {
			if err := <-failures; !Uncertain(err) || ctx.Err() != nil {
				t.Errorf("got %v, and the test's own limit says %v", err, ctx.Err())
			}
		}
	})
}

// piped returns a client whose one connection is in memory, and has agent at its other end.
func piped(agent func(net.Conn)) *Client {
	c := New(Endpoint{URL: "http://127.0.0.1"})
	c.http.Transport = &http.Transport{DisableKeepAlives: true, DialContext: func(context.Context, string, string) (net.Conn, error) {
		ours, theirs := net.Pipe()
		go agent(theirs)
		return ours, nil
	}}
	return c
}

func TestSilenceEndsARequestAndSlownessDoesNot(t *testing.T) {
	const head = "HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\n"
	for _, c := range []struct {
		name  string
		parts []string
		want  error
		after time.Duration
	}{
		{"no answer", nil, errNoAnswer, 15*time.Second + silenceTimeout},
		{"half an answer", []string{head + "a"}, errNoAnswer, 30*time.Second + silenceTimeout},
		{"a slow answer", []string{head, "a", "b", "c"}, nil, 2 * time.Minute},
	} {
		synctest.Test(t, func(t *testing.T) {
			client := piped(func(conn net.Conn) {
				go func() { _, _ = io.Copy(io.Discard, conn) }()
				for _, part := range c.parts {
					time.Sleep(30 * time.Second)
					_, _ = io.Copy(conn, strings.NewReader(part))
				}
			})
			start := time.Now()
			_, err := client.Do(t.Context(), Request{Method: http.MethodGet, Path: "/", Wait: 15 * time.Second})
			if !errors.Is(err, c.want) || time.Since(start) != c.after {
				t.Errorf("%s: got %v after %v, want %v after %v", c.name, err, time.Since(start), c.want, c.after)
			}
		})
	}
}
