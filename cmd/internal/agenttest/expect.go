package agenttest

import (
	"bufio"
	"fmt"
	"slices"
	"strings"
	"testing"
)

// NoError ends the test if there is an error.
func NoError(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Accept makes a request that must get a 2xx status: done, or queued for another agent.
func (a *Agent) Accept(method, path, body string) {
	a.t.Helper()
	if reply, err := a.Try(method, path, body); err != nil || reply.Status/100 != 2 {
		a.t.Fatalf("%s %s on %s: %d %s %v", method, path, a.Name, reply.Status, reply.Body, err)
	}
}

// PutNumbered puts n messages to the mailbox "jobs", and returns their bodies.
func (a *Agent) PutNumbered(prefix string, n int) (bodies []string) {
	a.t.Helper()
	for i := range n {
		bodies = append(bodies, fmt.Sprint(prefix, i))
		a.Accept("PUT", "/mailbox/jobs", "body="+bodies[i])
	}
	return bodies
}

// Bodies returns what a mailbox holds, in order.
func (a *Agent) Bodies(name string) (bodies []string) {
	a.t.Helper()
	for _, m := range a.Messages(name) {
		bodies = append(bodies, string(m.Body))
	}
	return bodies
}

// ComesToHold waits until a mailbox holds as many messages as it should, and checks them.
func (a *Agent) ComesToHold(name string, want ...string) {
	a.t.Helper()
	Eventually(a.t, fmt.Sprintf("%s on %s holds %.80q", name, a.Name, want), func() bool { return len(a.Messages(name)) >= len(want) })
	if got := a.Bodies(name); !slices.Equal(got, want) {
		a.t.Fatalf("%s on %s holds %.80q, want %.80q", name, a.Name, got, want)
	}
}

// Drained waits until the agents' outboxes are empty.
func Drained(agents ...*Agent) {
	for _, a := range agents {
		a.t.Helper()
		Eventually(a.t, "the outboxes of "+a.Name+" are empty", func() bool {
			return !slices.ContainsFunc(Get[[]Peer](a, "/agents"), func(p Peer) bool { return p.Outbox > 0 })
		})
	}
}

// TalkLines sends lines to the line port, and checks how each reply begins.
func (a *Agent) TalkLines(send string, want ...string) {
	a.t.Helper()
	conn := Dial(a.t, a.LinePort)
	defer func() { _ = conn.Close() }()
	_, err := conn.Write([]byte(send + "\n"))
	NoError(a.t, err)
	replies := bufio.NewReader(conn)
	for _, prefix := range want {
		if got, err := replies.ReadString('\n'); !strings.HasPrefix(got, prefix) {
			a.t.Fatalf("%.100q: got %q, %v; want %q", send, got, err, prefix)
		}
	}
}
