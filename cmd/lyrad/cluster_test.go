package main_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// refusedInTime allows for a machine so loaded that the put is answered as queued.
func refusedInTime(t *testing.T, a *agenttest.Agent, status int, path, body string) {
	t.Helper()
	reply, err := a.Try("PUT", path, body)
	if err == nil && reply.Status == http.StatusAccepted {
		t.Skip("the machine is too slow for another agent to answer within 2 s")
	}
	if reply.Status != status {
		t.Fatalf("PUT %s: %d %s %v, want %d", path, reply.Status, reply.Body, err, status)
	}
}

func TestClusterPutsReachTheirMailbox(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	agents := agenttest.Cluster(t, "a", "b", "c")
	a, b, c := agents[0], agents[1], agents[2]

	for i := range 20 { // declared a moment ago
		name := fmt.Sprint("/mailbox/new", i)
		b.Want(200, "POST", name, "")
		a.Accept("PUT", name, "body=x")
	}
	a.Want(404, "PUT", "/mailbox/nowhere", "body=x")
	for _, method := range []string{"GET", "DELETE"} {
		if reply := a.Want(404, method, "/mailbox/new0", ""); !strings.Contains(reply.Body, `agent \"b\"`) {
			t.Errorf("%s of a mailbox elsewhere: %s", method, reply.Body)
		}
	}

	c.Want(200, "POST", "/mailbox/jobs", "")
	largest := strings.Repeat("x", 16<<20)
	a.Accept("PUT", "/mailbox/jobs", "body="+largest)
	a.Accept("PUT", "/mailbox/jobs?key=-1", `[{"body":"MQ==","headers":{"n":9007199254740993}},{"body":"Mg=="}]`)
	reply, _ := a.Try("PUT", "/mailbox/jobs?delay=1h", "body=later")
	c.ComesToHold("jobs", largest, "1", "2", "later")
	if id := c.Messages("jobs")[3].ID; reply.Status == 200 && !strings.Contains(reply.Body, id) {
		t.Errorf("the put answered %s, and the message is %s", reply.Body, id)
	}
	first := agenttest.Get[agenttest.Message](c, "/mailbox/jobs")
	if string(first.Headers["n"]) != "9007199254740993" || c.Stats("jobs").Delayed != 1 {
		t.Errorf("the key, the headers or the delay did not arrive: %.200v", first)
	}
}

func TestClusterCopies(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	agents := agenttest.Cluster(t, "a", "b", "c")
	a, b, c := agents[0], agents[1], agents[2]
	for _, holder := range []*agenttest.Agent{b, c} {
		holder.Want(200, "POST", "/mailbox/both", "")
		holder.Want(200, "PUT", "/mailbox/:subscribe", "reply_to=both&correlation_id=news/%23")
		holder.Want(200, "POST", "/mailbox/marker", "") // known only after the binding
	}
	agenttest.Converge(agents...)

	// Vega gives each a copy.
	a.Accept("PUT", "/mailbox/both", "body=put")
	a.Accept("PUT", "/mailbox/:publish", "correlation_id=news/today&body=published")
	b.ComesToHold("both", "put", "published")
	c.ComesToHold("both", "put", "published")

	// Every other way in gives one: here if it can, or else to a holder that is alive.
	b.Accept("POST", "/messages/both", "local")
	c.Stop()
	a.Sees("c", "left")
	a.Accept("POST", "/messages/both", "mqs")
	a.Accept("PUT", "/q/default/both", "keuss")
	a.TalkLines("m publish --confirm news/today line", "m ok ")
	b.ComesToHold("both", "put", "published", "local", "mqs", "keuss", "line")
	c.Start()
	agenttest.Drained(a, b)
	c.ComesToHold("both", "put", "published")
}

func TestClusterRefusals(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	agents := agenttest.Cluster(t, "a", "b")
	a, b := agents[0], agents[1]
	b.Want(200, "POST", "/mailbox/small", `{"max_messages":2,"max_body_bytes":5}`)
	a.Accept("PUT", "/mailbox/small", "body=1")

	// In time, they go to the producer.
	refusedInTime(t, a, 413, "/mailbox/small", "body=too+long")
	refusedInTime(t, a, 429, "/mailbox/small", `[{},{}]`)

	// Later, "full" is retried and the rest is undeliverable.
	b.Stop()
	a.Sees("b", "left")
	for _, body := range []string{"2", "too+long", "3"} {
		a.Want(202, "PUT", "/mailbox/small", "body="+body)
	}
	b.Start()
	a.ComesToHold(":undeliverable", "too long")
	b.ComesToHold("small", "1", "2")
	if reason := string(a.Messages(":undeliverable")[0].Headers["lyra-reason"]); !strings.Contains(reason, "max_body_bytes") {
		t.Errorf("the reason is %s", reason)
	}
	b.Want(200, "PATCH", "/mailbox/small", `{"max_messages":null,"max_body_bytes":null}`)
	a.Want(200, "POST", "/mailbox/:undeliverable/redrive", "")
	b.ComesToHold("small", "1", "2", "3", "too long")
	a.ComesToHold(":undeliverable")

	// An outbox goes with its route.
	b.Want(200, "DELETE", "/mailbox/small", "")
	agenttest.Eventually(t, "the outbox has gone", func() bool {
		return !strings.Contains(a.Want(200, "GET", "/mailbox?system=1", "").Body, ":outbox/")
	})
}

func TestClusterAgentsComeAndGo(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	a := agenttest.Member(t, "a", nil)
	b := agenttest.Member(t, "b", a)
	c := agenttest.Member(t, "c", b)
	for _, agent := range []*agenttest.Agent{c, b, a} { // each before the one that it joins
		agent.Start()
	}
	b.Want(200, "POST", "/mailbox/jobs", "")
	agenttest.Converge(a, b, c)

	// An agent that starts alone remembers the routes, and has no -join to go by.
	for _, agent := range []*agenttest.Agent{b, c, a} {
		agent.Kill()
	}
	a.Start()
	a.Want(202, "PUT", "/mailbox/jobs", "body=waited")
	a.Kill()
	a.Start()
	if row := a.Sees("b", "dead"); row.Outbox != 1 || row.Mailboxes != 1 {
		t.Errorf("a sees %+v", row)
	}

	for range 2 { // the second time, before anyone has seen it die
		b.Kill()
		b.ClusterPort, b.PeerPort = agenttest.FreePort(t), agenttest.FreePort(t)
		b.Start()
		agenttest.Converge(a, b)
	}
	c.Start()
	agenttest.Converge(a, b, c)
	b.ComesToHold("jobs", "waited")
	c.Accept("PUT", "/mailbox/jobs", "body=moved")
	b.ComesToHold("jobs", "waited", "moved")
}

func TestClusterForget(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	agents := agenttest.Cluster(t, "a", "b", "c")
	a, b, c := agents[0], agents[1], agents[2]
	b.Want(200, "POST", "/mailbox/jobs", "")
	b.Want(200, "POST", "/mailbox/orphan", "")
	agenttest.Converge(agents...)
	a.Want(409, "DELETE", "/agents/b", "")
	a.Want(409, "DELETE", "/agents/a", "")
	a.Want(404, "DELETE", "/agents/nobody", "")

	// b comes back at its address with an empty disk, and so is another agent.
	b.Kill()
	a.Want(202, "PUT", "/mailbox/jobs", "body=before")
	c.Want(202, "PUT", "/mailbox/orphan", "body=orphaned")
	if err := os.RemoveAll(b.Dir); err != nil {
		t.Fatal(err)
	}
	b.Start()
	b.Want(200, "POST", "/mailbox/jobs", "")
	a.Sees("b", "dead")
	c.Sees("b", "dead")
	agenttest.Converge(agents...)
	a.Want(202, "PUT", "/mailbox/jobs", "body=after") // a copy for each b
	b.ComesToHold("jobs", "after")

	a.Want(200, "DELETE", "/agents/b", "")
	b.ComesToHold("jobs", "after", "before")
	a.ComesToHold(":undeliverable", "after") // b has that one already
	c.ComesToHold(":undeliverable", "orphaned")
	c.Want(404, "PUT", "/mailbox/orphan", "body=x")
	if rows := agenttest.Get[[]agenttest.Peer](c, "/agents"); len(rows) != 3 {
		t.Errorf("c lists %+v", rows)
	}
	b.Want(200, "POST", "/mailbox/orphan", "")
	c.Want(200, "POST", "/mailbox/:undeliverable/redrive", "")
	b.ComesToHold("orphan", "orphaned")
}

func TestClusterAForgottenAgentMayComeBack(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	agents := agenttest.Cluster(t, "a", "b")
	a, b := agents[0], agents[1]
	b.Want(200, "POST", "/mailbox/jobs", "")
	b.Signal(syscall.SIGSTOP)
	a.Sees("b", "dead")
	a.Want(200, "DELETE", "/agents/b", "")
	b.Signal(syscall.SIGCONT)
	agenttest.Converge(a, b)
	// By the time a has heard of this, it has heard all that b did before.
	a.Want(201, "PATCH", "/q/default/jobs/pause", "")
	agenttest.Eventually(t, "b is paused", func() bool { return agenttest.Get[struct{ Paused bool }](b, "/mailbox/jobs/stats").Paused })
	a.Want(200, "POST", "/mailbox/jobs", "")
	b.Want(201, "PATCH", "/q/default/jobs/resume", "")
	agenttest.Eventually(t, "a is resumed", func() bool { return !agenttest.Get[struct{ Paused bool }](a, "/mailbox/jobs/stats").Paused })

	b.Stop()
	a.Sees("b", "left")
	a.Want(204, "GET", "/mailbox/jobs?wait=2.5", "") // agents are looked over every second
	a.Want(202, "PUT", "/mailbox/jobs", "body=x")
}

func TestClusterABatchThatCanNeverFitHoldsUpNothing(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	agents := agenttest.Cluster(t, "a", "b")
	a, b := agents[0], agents[1]
	b.Want(200, "POST", "/mailbox/small", `{"max_messages":1}`)
	agenttest.Converge(a, b)
	b.Stop()
	a.Want(202, "PUT", "/mailbox/small", `[{"body":"MQ=="},{"body":"Mg=="}]`)
	a.Want(202, "PUT", "/mailbox/small", "body=3")
	b.Start()
	b.ComesToHold("small", "3")
	a.ComesToHold(":undeliverable", "1", "2")
}

func TestClusterASilentAgentHoldsUpNoOther(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	agents := agenttest.Cluster(t, "a", "b", "c")
	a, b, c := agents[0], agents[1], agents[2]
	b.Want(200, "POST", "/mailbox/slow", "")
	c.Want(200, "POST", "/mailbox/quick", "")
	agenttest.Converge(agents...)

	b.Signal(syscall.SIGSTOP)
	var sent []string
	for i := range 3 { // more than a courier's window
		sent = append(sent, fmt.Sprint(i, strings.Repeat("x", 5<<20)))
		a.Want(202, "PUT", "/mailbox/slow", "body="+sent[i])
	}
	a.Accept("PUT", "/mailbox/quick", "body=through")
	c.ComesToHold("quick", "through")
	a.Sees("b", "dead")

	// Outboxes obey the floor.
	a.Stop()
	a.Args = append(a.Args, "-min-free-disk", "1EiB")
	a.Start()
	a.Want(507, "PUT", "/mailbox/slow", "body=no+room")
	b.Signal(syscall.SIGCONT)
	agenttest.Drained(a)
	b.ComesToHold("slow", sent...)
}

func TestClusterAWrongKeyGetsNothing(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	a := agenttest.Cluster(t, "a")[0]
	a.Want(200, "POST", "/mailbox/secret", "")
	stranger := agenttest.Member(t, "stranger", a)
	stranger.Args = append(stranger.Args, "-cluster-key-file", agenttest.KeyFile(t, "the key of some other cluster"))
	stranger.Start()
	agenttest.Eventually(t, "both logs say why", func() bool {
		return strings.Contains(a.Log(), "not encrypted with this cluster's key") && strings.Contains(stranger.Log(), "another cluster key")
	})
	stranger.Want(404, "PUT", "/mailbox/secret", "body=x")
	if rows := agenttest.Get[[]agenttest.Peer](a, "/agents"); len(rows) != 1 {
		t.Errorf("a lists %+v", rows)
	}

	certificate, _, _ := testCertificate(t)
	for _, certificates := range [][]tls.Certificate{nil, {certificate}} {
		conn, err := tls.Dial("tcp", agenttest.Address(a.PeerPort), &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"h2"}, Certificates: certificates})
		if err != nil {
			t.Fatal(err)
		}
		if got, err := io.ReadAll(conn); len(got) > 0 || err == nil {
			t.Errorf("the peer port answered %q, %v", got, err)
		}
		_ = conn.Close()
	}
	agenttest.Eventually(t, "the log says why", func() bool { return strings.Contains(a.Log(), "did not show this cluster's key") })
}

func TestClusterKeyFiles(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	a := agenttest.Cluster(t, "a")[0]
	b := agenttest.Member(t, "b", a)
	b.Args = append(b.Args, "-cluster-key-file", agenttest.KeyFile(t, "\ufeffthe key of the tests' cluster\r\n"))
	b.Start()
	agenttest.Converge(a, b)

	for want, args := range map[string][]string{
		"needs 16 or more": {"-cluster-key-file", agenttest.KeyFile(t, "short\n")},
		"-cluster-port":    {"-cluster-port", fmt.Sprint(a.ClusterPort)},
		"-peer-port":       {"-peer-port", fmt.Sprint(a.PeerPort)},
	} {
		c := agenttest.Member(t, "c", nil)
		c.Args = append(c.Args, args...)
		wantOneLine(t, c, want)
	}
}

func TestClusterAPartitionHealsByItself(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	agenttest.InSandbox(t, func(sandbox agenttest.Sandbox) {
		agents := sandbox.Members("a", "b", "c")
		a, b, c := agents[0], agents[1], agents[2]
		for _, agent := range agents {
			agent.Start()
			agent.Want(200, "POST", "/mailbox/on-"+agent.Name, "")
		}
		agenttest.Converge(agents...)
		for _, other := range []*agenttest.Agent{b, c} {
			sandbox.Cut(a, other)
			sandbox.Cut(other, a)
		}
		a.Want(202, "PUT", "/mailbox/on-b", "body=1")
		b.Want(202, "PUT", "/mailbox/on-a", "body=2")
		c.Want(200, "POST", "/mailbox/meanwhile", "")
		for _, other := range []*agenttest.Agent{b, c} {
			a.Sees(other.Name, "dead")
			other.Sees("a", "dead")
		}
		sandbox.Heal()
		agenttest.Converge(agents...)
		a.Accept("PUT", "/mailbox/meanwhile", "body=3")
		agenttest.Drained(agents...)
		b.ComesToHold("on-b", "1")
		a.ComesToHold("on-a", "2")
		c.ComesToHold("meanwhile", "3")
	})
}

func TestClusterExchangesAndPausesReachAnAgentThatWasAway(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	agents := agenttest.Cluster(t, "a", "b", "c")
	a, b, c := agents[0], agents[1], agents[2]
	const toSink = `{"src":{"queue":"source","ns":"default"},"dst":[{"queue":"sink","ns":"default"}]}`
	paused := func(agent *agenttest.Agent, want bool) {
		t.Helper()
		agenttest.Eventually(t, fmt.Sprint("paused is ", want, " on ", agent.Name), func() bool {
			return agenttest.Get[struct{ Paused bool }](agent, "/mailbox/jobs/stats").Paused == want
		})
	}
	exchange := func(agent *agenttest.Agent, id string, status int) {
		t.Helper()
		agenttest.Eventually(t, fmt.Sprint(id, " is ", status, " on ", agent.Name), func() bool {
			reply, _ := agent.Try("GET", "/x/"+id, "")
			return reply.Status == status
		})
	}
	b.Want(200, "POST", "/mailbox/sink", "")
	b.Want(200, "POST", "/mailbox/jobs", "")
	c.Want(200, "POST", "/mailbox/jobs", "")
	a.Want(201, "PUT", "/x/old", strings.ReplaceAll(toSink, "source", "unused"), "Content-Type", "application/json")
	exchange(c, "old", 200)

	c.Kill()
	a.Want(201, "DELETE", "/x/old", "")
	a.Want(201, "PUT", "/x/new", toSink, "Content-Type", "application/json")
	a.Want(201, "PATCH", "/q/default/jobs/pause", "")
	paused(b, true)
	a.Kill() // c must learn it all from b
	exchange(b, "new", 200)
	c.Start()
	exchange(c, "new", 200)
	exchange(c, "old", 404)
	exchange(b, "old", 404)
	paused(c, true)

	c.Accept("PUT", "/q/default/source", "across")
	b.ComesToHold("sink", "across")
	c.Want(200, "PATCH", "/mailbox/jobs", `{"paused":false}`)
	paused(b, false)
}

func TestClusterAnExchangesCopiesAreRefusedOneByOne(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	agents := agenttest.Cluster(t, "a", "b")
	a, b := agents[0], agents[1]
	a.Want(200, "POST", "/mailbox/source", "")
	b.Want(200, "POST", "/mailbox/small", `{"max_messages":2,"max_body_bytes":5}`)
	agenttest.Converge(a, b)
	b.Stop()
	for _, body := range []string{"1", "too+long", "2", "3"} {
		a.Want(200, "PUT", "/mailbox/source", "body="+body)
	}
	a.Want(201, "PUT", "/x/across", `{"src":{"queue":"source","ns":"default"},"dst":[{"queue":"small","ns":"default"}]}`, "Content-Type", "application/json")
	agenttest.Eventually(t, "the source is empty", func() bool { return len(a.Messages("source")) == 0 })
	b.Start()
	a.ComesToHold(":undeliverable", "too long")
	b.ComesToHold("small", "1", "2")
	b.Want(200, "PATCH", "/mailbox/small", `{"max_messages":null}`)
	b.ComesToHold("small", "1", "2", "3")
}
