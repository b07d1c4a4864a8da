package main_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

func exchangeConfig(t *testing.T, text string) string {
	return tempFile(t, "lyra.toml", "\uFEFF"+strings.ReplaceAll(text, "\n", "\r\n"))
}

// exchangeFill sends the numbers from 0 to n-1 through mqs.
func exchangeFill(a *agenttest.Agent, queue string, n int) {
	var batch strings.Builder
	for i := range n {
		fmt.Fprintf(&batch, "--b\r\nContent-Type: application/json\r\n\r\n%d\r\n", i)
	}
	a.Want(201, "POST", "/messages/"+queue, batch.String()+"--b--", "Content-Type", "multipart/mixed; boundary=b")
}

// exchangeCopies counts the copies of each body in the mailboxes.
func exchangeCopies(a *agenttest.Agent, names ...string) map[string]int {
	copies := map[string]int{}
	for _, name := range names {
		for _, m := range a.Messages(name) {
			copies[string(m.Body)]++
		}
	}
	return copies
}

func TestExchangeLosesNothingToSIGKILL(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	const total = 3000
	a := agenttest.Start(t)
	a.Want(200, "POST", "/mailbox/in", "")
	exchangeFill(a, "in", total)
	a.Want(201, "PUT", "/x/split", `{"src":{"queue":"in"},"consumer":{"parallel":2,"wsize":6},
		"dst":[{"queue":"all"},{"queue":"even","selector":"env => env.msg.payload % 2 === 0"}]}`)
	for kill := range 3 {
		moved := a.Stats("all").Ready
		agenttest.Eventually(t, "more has moved", func() bool { return a.Stats("all").Ready > moved || a.Stats("in").Ready == 0 })
		if left := a.Stats("in").Ready; left == 0 && kill == 0 {
			t.Skip("the exchange finished before it could be killed")
		}
		a.Kill()
		a.Start()
	}
	agenttest.Eventually(t, "the source is empty", func() bool { s := a.Stats("in"); return s.Ready+s.Leased == 0 })
	if all, even := exchangeCopies(a, "all"), exchangeCopies(a, "even"); len(all) != total || len(even) != total/2 {
		t.Errorf("%d and %d of %d messages arrived", len(all), len(even), total)
	}
}

func TestMQSDeadLettersLoseNothingToSIGKILL(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	const total = 4000
	a := agenttest.Start(t)
	a.Want(200, "POST", "/mailbox/dead", "")
	a.Want(201, "PUT", "/queues/jobs", "", "X-MQS-RETENTION-SECONDS", "3600", "X-MQS-VISIBILITY-TIMEOUT-SECONDS", "0",
		"X-MQS-MAX-RECEIVES", "1", "X-MQS-DEAD-LETTER-QUEUE", "dead")
	exchangeFill(a, "jobs", total)
	// Each receive sets its messages moving at once, a few hundred to a sync.
	receive := func() { a.Want(200, "GET", "/messages/jobs", "", "X-MQS-MAX-MESSAGES", "1000") }
	for range 3 {
		receive()
		a.Kill()
		a.Start()
	}
	agenttest.Eventually(t, "all have moved", func() bool {
		receive()
		return a.Stats("jobs") == agenttest.Stats{}
	})
	if copies, held := exchangeCopies(a, "dead"), a.Stats("dead").Ready; len(copies) != total || held != total {
		t.Errorf("%d of %d messages arrived, in %d copies", len(copies), total, held)
	}
}

func TestExchangeAndNamespacesFromTheFile(t *testing.T) {
	t.Parallel()
	a := agenttest.Start(t, "-config", exchangeConfig(t, `mqs-dialect = "rust"
namespaces = ["N"]
[exchanges.alba]
src = { ns = "N", queue = "in" }
dst = [{ ns = "N", queue = "out", selector = "env => env.msg.hdrs.aaa" }]
`))
	a.Want(404, "PUT", "/q/other/in", "x")
	a.Want(200, "PUT", "/q/N/in", "first", "x-ks-hdr-aaa", "yes")
	a.Want(200, "GET", "/q/N/out", "")
	a.Want(204, "GET", "/messages/N%2Fout", "")
	a.Want(201, "PUT", "/x/alba/stop", "")
	a.Want(201, "PATCH", "/q/N/out/pause", "")

	a.Stop()
	a.Start()
	if !agenttest.Get[struct{ Stopped bool }](a, "/x/alba").Stopped || !agenttest.Get[struct{ Paused bool }](a, "/q/N/out/status").Paused {
		t.Error("the restart undid the stop or the pause")
	}
}

func TestExchangeMistakeInTheFileStopsTheStart(t *testing.T) {
	t.Parallel()
	status, output := agenttest.New(t, "-config", exchangeConfig(t, "[exchanges.alba]\nsource = 'in'\n")).Run()
	if status != 2 || !strings.Contains(output, `line 2: unknown key "source"`) {
		t.Errorf("got status %d and %q", status, output)
	}
}

func TestExchangeRunsOnEveryAgent(t *testing.T) {
	t.Parallel()
	agents := agenttest.Cluster(t, "a", "b")
	a, b := agents[0], agents[1]
	a.Want(200, "POST", "/mailbox/out", "")
	b.Want(200, "POST", "/mailbox/in", "")
	a.Want(201, "PUT", "/x/move", `{"src":{"queue":"in"},"dst":[{"queue":"out"}]}`)
	b.Want(200, "PUT", "/q/default/in", "across")
	if got := a.Want(200, "GET", "/q/default/out", ""); got.Body != "across" {
		t.Errorf("got %q", got.Body)
	}
	b.Want(201, "PUT", "/x/move/stop", "")
	agenttest.Eventually(t, "a has the stop", func() bool { return agenttest.Get[struct{ Stopped bool }](a, "/x/move").Stopped })
	a.Want(201, "DELETE", "/x/move", "")
	agenttest.Eventually(t, "b has the deletion", func() bool { return b.Want(200, "GET", "/x", "").Body == "{}" })
}
