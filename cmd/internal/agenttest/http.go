package agenttest

import (
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"strings"
)

var client = &http.Client{Timeout: Patience, Transport: &http.Transport{MaxIdleConnsPerHost: 64}}

// URL is the agent's HTTP port.
func (a *Agent) URL() string { return "http://" + Address(a.HTTPPort) }

// Reply is a response that has been read.
type Reply struct {
	Status int
	Header http.Header
	Body   string
}

// Try makes a request that may fail. headers are names and values in turn.
// A body is labelled as a form unless they say otherwise, as curl does.
func (a *Agent) Try(method, path, body string, headers ...string) (Reply, error) {
	req, err := http.NewRequest(method, a.URL()+path, strings.NewReader(body))
	if err != nil {
		return Reply{}, err
	}
	if body != "" {
		req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	resp, err := client.Do(req)
	if err != nil {
		return Reply{}, err
	}
	defer func() { _ = resp.Body.Close() }()
	data, err := io.ReadAll(resp.Body)
	return Reply{resp.StatusCode, resp.Header, string(data)}, err
}

// Want is Try, and fails the test unless the reply has this status.
func (a *Agent) Want(status int, method, path, body string, headers ...string) Reply {
	a.t.Helper()
	reply, err := a.Try(method, path, body, headers...)
	if err != nil || reply.Status != status {
		a.t.Fatalf("%s %s: got %d %.500s %v, want %d", method, path, reply.Status, reply.Body, err, status)
	}
	return reply
}

// Get decodes the JSON at a path.
func Get[T any](a *Agent, path string) (value T) {
	a.t.Helper()
	if err := json.Unmarshal([]byte(a.Want(http.StatusOK, http.MethodGet, path, "").Body), &value); err != nil {
		a.t.Fatalf("GET %s: %v", path, err)
	}
	return value
}

// Message is the part of a delivery that most tests look at.
type Message struct {
	ID         string `json:"message_id"`
	Body       []byte
	Deliveries int
	Headers    map[string]json.RawMessage
}

// Stats is the part of a mailbox's figures that most tests look at.
type Stats struct{ Ready, Leased, Delayed, Waiters int }

// Stats returns a mailbox's figures.
func (a *Agent) Stats(name string) Stats {
	a.t.Helper()
	return Get[Stats](a, "/mailbox/"+url.PathEscape(name)+"/stats")
}

// Messages returns all that a mailbox holds, by order of arrival, and leases nothing.
func (a *Agent) Messages(name string) (all []Message) {
	a.t.Helper()
	for after := ""; ; after = "&after=" + all[len(all)-1].ID {
		page := Get[[]Message](a, "/mailbox/"+url.PathEscape(name)+"/peek?max=5000"+after)
		if len(page) == 0 {
			return all
		}
		all = append(all, page...)
	}
}
