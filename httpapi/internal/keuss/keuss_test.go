package keuss_test

import (
	"encoding/json"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/httpapi"
	"github.com/lyra-mq/lyra/httpapi/internal/webtest"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

func serve(t *testing.T) *webtest.Server {
	return webtest.Serve(t, httpapi.New(httpapi.Config{Router: webtest.Router(t, routing.Config{})}))
}

func TestTranscripts(t *testing.T) { webtest.Transcripts(t, "testdata/*.txt", serve) }

func TestConfiguredNamespaces(t *testing.T) {
	webtest.Transcripts(t, "testdata/configured/*.txt", func(t *testing.T) *webtest.Server {
		return webtest.Serve(t, httpapi.New(httpapi.Config{Router: webtest.Router(t, routing.Config{}), Namespaces: []string{"N", "ns1"}}))
	})
}

func TestUsers(t *testing.T) {
	patterns := []string{"jobs", "jobs@mine", "*-public"}
	users, err := access.NewUsers([]access.User{
		{Name: "test1", Password: "test1", Admin: true},
		{Name: "worker", Password: "worker", Put: patterns, Take: patterns},
	})
	if err != nil {
		t.Fatal(err)
	}
	webtest.Transcripts(t, "testdata/users/*.txt", func(t *testing.T) *webtest.Server {
		return webtest.Serve(t, httpapi.New(httpapi.Config{Router: webtest.Router(t, routing.Config{Users: users})}))
	})
}

const queue = "/q/ns1/test_queue_6"

// awaitConsumers waits until exactly n gets are listed.
func awaitConsumers(t *testing.T, s *webtest.Server, n int) (listed []map[string]string) {
	t.Helper()
	webtest.Eventually(t, fmt.Sprint(n, " consumers are listed"), func() bool {
		if err := json.Unmarshal([]byte(s.Want(200, "GET", queue+"/consumers", "").Body), &listed); err != nil {
			t.Fatal(err)
		}
		return len(listed) == n
	})
	return listed
}

func startGet(s *webtest.Server, query string) <-chan webtest.Reply {
	replies := make(chan webtest.Reply, 1)
	go func() {
		defer close(replies)
		replies <- s.Do("GET", queue+query, "")
	}()
	return replies
}

func TestListAndCancelConsumers(t *testing.T) {
	s := serve(t)
	first := startGet(s, "")
	awaitConsumers(t, s, 1)
	second := startGet(s, "?tid=mine&to=60000")
	listed := awaitConsumers(t, s, 2)
	if _, err := time.Parse("2006-01-02T15:04:05.000Z", listed[0]["since"]); err != nil || listed[0]["callback"] != "set" ||
		listed[0]["cleanup_timeout"] != "unset" || listed[1]["cleanup_timeout"] != "set" || listed[1]["tid"] != "mine" {
		t.Fatalf("listed %v", listed)
	}

	s.Want(404, "DELETE", "/q/ns1/another/consumer/mine", "")
	s.Want(404, "DELETE", queue+"/consumers/mine", "")
	s.Want(200, "DELETE", queue+"/consumer/"+listed[0]["tid"], "")
	if got := <-first; got.Status != 410 || got.Body != "cancel" {
		t.Errorf("the cancelled get ended with %d %q", got.Status, got.Body)
	}
	s.Want(404, "DELETE", queue+"/consumer/"+listed[0]["tid"], "")

	s.Want(200, "PUT", queue, "for the second")
	if got := <-second; got.Body != "for the second" {
		t.Errorf("the other get ended with %d %q", got.Status, got.Body)
	}
	awaitConsumers(t, s, 0)
}

func TestWaiterOutlastsAPause(t *testing.T) {
	s := serve(t)
	waiting := startGet(s, "")
	awaitConsumers(t, s, 1)
	s.Want(201, "PATCH", queue+"/pause", "")
	s.Want(200, "PUT", queue, "held back")
	if status := s.Want(200, "GET", queue+"/status", "").Body; !strings.Contains(status, `"size":1`) {
		t.Fatalf("while paused: %s", status)
	}
	s.Want(201, "PATCH", queue+"/resume", "")
	if got := <-waiting; got.Body != "held back" {
		t.Errorf("got %d %q", got.Status, got.Body)
	}
}

func TestPopThatCannotBeWrittenLosesNothing(t *testing.T) {
	s := serve(t)
	body := strings.Repeat("x", 16<<20) // more than the sockets hold
	s.Want(200, "PUT", queue, body)
	conn, err := net.Dial("tcp", s.Listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	_, _ = fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: localhost\r\n\r\n", queue)
	if _, err := conn.Read(make([]byte, 1)); err != nil {
		t.Fatal(err)
	}
	_ = conn.Close()
	if got := s.Want(200, "GET", queue+"?to=30000", ""); got.Body != body || got.Header.Get("x-ks-tries") != "0" {
		t.Errorf("got %d bytes, with %v", len(got.Body), got.Header)
	}
}
