package faults

import (
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// TestReplicasServeEachRequestThroughAnyAgent sends each request to the next agent, as a load balancer would.
func TestReplicasServeEachRequestThroughAnyAgent(t *testing.T) {
	if testing.Short() {
		t.Skip("this test starts four agents, which takes too long for -short")
	}
	agents, turn := agenttest.Cluster(t, "a", "b", "c", "outsider"), 0
	next := func() *agenttest.Agent {
		turn++
		return agents[turn%len(agents)]
	}
	want := func(status int, method, path, body, answer string) {
		t.Helper()
		if a := next(); !strings.Contains(a.Want(status, method, path, body).Body, answer) {
			t.Fatalf("%s %s on %s: the answer lacks %q", method, path, a.Name, answer)
		}
	}
	take := func() string {
		t.Helper()
		return "/message/" + agenttest.Get[struct{ Receipt string }](next(), "/mailbox/jobs?wait=1m&lease=1h").Receipt
	}
	want(200, "PUT", "/replicas", `{"agents":["a","b","c"],"mailboxes":["dead"]}`, "")
	local := agents[3]
	local.Want(200, "POST", "/mailbox/local", "")

	for round := range agents { // so that each request comes to each agent
		turn = round
		want(400, "POST", "/mailbox/jobs", `{"replicated":true,"max_deliveries":1,"dead_letter":"local"}`, "needs a replicated one")
		want(200, "POST", "/mailbox/dead", "", "")
		want(200, "POST", "/mailbox/jobs", `{"replicated":true}`, "")
		want(200, "PATCH", "/mailbox/jobs", `{"max_deliveries":1,"dead_letter":"dead"}`, `"leader"`)
		want(400, "PATCH", "/mailbox/jobs", `{"replicated":false}`, "cannot be unset")
		want(200, "PUT", "/mailbox/:subscribe", "reply_to=jobs&correlation_id=news/%23", "")
		want(200, "PUT", "/mailbox/:publish", "correlation_id=news/today&body=published", `"copies":1`)
		want(200, "PUT", "/mailbox/jobs", "body=put", "message_id")
		want(200, "GET", "/mailbox?contains=jobs", "", `"ready":2`)

		receipt := take()
		want(200, "PATCH", receipt+"?lease=2h", "", "")
		want(200, "GET", "/mailbox/jobs/stats", "", `"leased":1`)
		want(200, "DELETE", receipt, "", "")
		want(404, "DELETE", receipt, "", "")

		want(200, "PUT", take(), "", "")
		next().ComesToHold("dead", "put")
		want(200, "POST", "/mailbox/dead/redrive", "", `"redriven":1`)
		next().ComesToHold("jobs", "put")
		next().ComesToHold("dead")
		want(200, "POST", "/mailbox/jobs/purge", "", `"purged":1`)
		want(200, "DELETE", "/mailbox/jobs", "", "")
		want(404, "GET", "/mailbox/jobs", "", "")
	}
}
