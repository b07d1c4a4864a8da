package main_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

func idsIn(a *agenttest.Agent, name string) (ids []string) {
	for _, m := range a.Messages(name) {
		ids = append(ids, m.ID)
	}
	return ids
}

func TestClusterAnIdempotencyKeyHoldsThroughAnyAgent(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	agents := agenttest.Cluster(t, "a", "b", "c")
	a, b, c := agents[0], agents[1], agents[2]
	b.Want(200, "POST", "/mailbox/jobs", "")
	agenttest.Converge(agents...)
	put := func(through *agenttest.Agent, key, body string) agenttest.Reply {
		t.Helper()
		reply, err := through.Try("PUT", "/mailbox/jobs", body, "Idempotency-Key", key)
		if err != nil || reply.Status/100 != 2 {
			t.Fatalf("a put through %s: %d %s %v", through.Name, reply.Status, reply.Body, err)
		}
		return reply
	}

	put(a, "one", `[{"body":"MQ=="},{"body":"Mg=="}]`)
	b.ComesToHold("jobs", "1", "2")
	first := idsIn(b, "jobs")
	for _, through := range agents {
		for _, repeat := range []string{`[{}]`, `[{},{}]`, `[{},{},{}]`} {
			reply := put(through, "one", repeat)
			var got struct {
				IDs []string `json:"message_ids"`
			}
			if noError(t, json.Unmarshal([]byte(reply.Body), &got)); reply.Status == 200 && !slices.Equal(got.IDs, first) {
				t.Errorf("%s through %s got %s, want the IDs %s", repeat, through.Name, reply.Body, first)
			}
		}
	}
	agenttest.Drained(a, c)
	b.ComesToHold("jobs", "1", "2")

	// The key waits in the outbox, through a restart, and goes along to another holder.
	b.Stop()
	for _, p := range [][2]string{{"two", "3"}, {"two", "again"}, {"three", "4"}} {
		put(a, p[0], "body="+p[1])
	}
	a.Stop()
	a.Start()
	c.Want(200, "POST", "/mailbox/jobs", "")
	agenttest.Converge(a, c)
	a.Want(200, "DELETE", "/agents/b", "")
	agenttest.Drained(a)
	c.ComesToHold("jobs", "3", "4")
}

func TestClusterGroupsKeepTheirOrderThroughAnOutbox(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	web, hub := webAndHub(t, "")
	hub.Stop()
	for _, body := range []string{"a1", "a2", "b1", "a3"} {
		web.Want(202, "PUT", "/mailbox/jobs?group="+body[:1], "body="+body)
	}
	hub.Start()
	hub.ComesToHold("jobs", "a1", "a2", "b1", "a3")
	for _, want := range []string{"a1", "b1"} {
		if got := agenttest.Get[agenttest.Message](hub, "/mailbox/jobs"); string(got.Body) != want {
			t.Errorf("took %q, want %q", got.Body, want)
		}
	}
	hub.Want(204, "GET", "/mailbox/jobs", "")
}

func TestClusterWhatTheLastReleaseCannotTakeIsRefused(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	a := agenttest.Member(t, "a", nil)
	old := agenttest.Member(t, "old", a)
	old.Release = true
	a.Start()
	old.Start()
	old.Want(200, "POST", "/mailbox/jobs", "")
	a.Want(200, "POST", "/mailbox/source", "")
	agenttest.Converge(a, old)
	refused := func() {
		t.Helper()
		for cause, reply := range map[string]agenttest.Reply{
			"a message group":    a.Want(400, "PUT", "/mailbox/jobs?group=g", "body=x"),
			"an idempotency key": a.Want(400, "PUT", "/mailbox/jobs", "body=x", "Idempotency-Key", "k"),
		} {
			if !strings.Contains(reply.Body, `\"old\" runs an older release, which cannot take `+cause) {
				t.Errorf("the refusal of %s is %s", cause, reply.Body)
			}
		}
	}
	refused()

	// What an exchange queues has no producer to tell.
	for _, query := range []string{"", "?group=g", ""} {
		a.Want(200, "PUT", "/mailbox/source"+query, fmt.Sprint("body=", len(a.Messages("source"))))
	}
	a.Want(201, "PUT", "/x/across", `{"src":{"queue":"source","ns":"default"},"dst":[{"queue":"jobs","ns":"default"}]}`, "Content-Type", "application/json")
	old.ComesToHold("jobs", "0", "2")
	a.ComesToHold(":undeliverable", "1")
	if reason := string(a.Messages(":undeliverable")[0].Headers["lyra-reason"]); !strings.Contains(reason, "a message group") {
		t.Errorf("the reason is %s", reason)
	}

	// An agent's level is remembered while it is away, and changes with its upgrade.
	old.Stop()
	a.Stop()
	a.Start()
	refused()
	old.Release = false
	old.Start()
	agenttest.Converge(a, old)
	a.Want(200, "POST", "/mailbox/:undeliverable/redrive", "")
	old.ComesToHold("jobs", "0", "2", "1")
	if peek := old.Want(200, "GET", "/mailbox/jobs/peek", "").Body; !strings.Contains(peek, `"group":"g"`) {
		t.Errorf("the group did not arrive: %s", peek)
	}
	old.Stop()
	a.Stop()
	a.Start()
	a.Want(202, "PUT", "/mailbox/jobs?group=g", "body=x")
}

func TestClusterIdleStrangersNeitherUseUpFilesNorKeepAgentsOut(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	a := agenttest.Member(t, "a", nil)
	a.Wrapper = []string{"prlimit", "--nofile=1024:1024"}
	a.Start()
	a.Want(200, "POST", "/mailbox/jobs", "")
	for _, port := range []int{a.ClusterPort, a.PeerPort} {
		a.Freeze() // so that they all come in one burst
		var strangers []net.Conn
		for range 1100 {
			strangers = append(strangers, agenttest.Dial(t, port))
		}
		a.Signal(syscall.SIGCONT)
		if _, err := io.ReadAll(strangers[1000]); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Error("a stranger's connection was not closed")
		}
		if slots := a.FileSlots(); slots > 512 {
			t.Errorf("the agent needed room for %d open files", slots)
		}
	}
	b := agenttest.Member(t, "b", a)
	b.Start()
	agenttest.Converge(a, b)
	b.Accept("PUT", "/mailbox/jobs", "body=x")
	a.ComesToHold("jobs", "x")
}
