package main_test

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// TestALongBacklogOutlivesItsLeaders has more messages than a mailbox keeps in memory.
// They are read by a leader that only wrote the log, and then from copies made by snapshots.
func TestALongBacklogOutlivesItsLeaders(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes several seconds")
	}
	t.Parallel()
	const batch, batches = 5000, 5
	agents := agenttest.Cluster(t, "a", "b", "c")
	agents[0].Want(200, "PUT", "/replicas", `{"agents":["a","b","c"]}`)
	agents[0].Want(200, "POST", "/mailbox/jobs", `{"replicated":true}`)
	for range batches {
		agents[0].Want(200, "PUT", "/mailbox/jobs", "["+strings.Repeat("{},", batch-1)+"{}]")
	}
	idsOn := func(a *agenttest.Agent) (ids []string) {
		for _, m := range a.Messages("jobs") {
			ids = append(ids, m.ID)
		}
		return ids
	}
	want := idsOn(agents[0])
	if len(want) != batch*batches {
		t.Fatalf("the mailbox holds %d messages", len(want))
	}

	for round := range agents { // Each disk is destroyed once.
		lost, survivor := agents[round], agents[(round+1)%len(agents)]
		lost.Kill()
		noError(t, os.RemoveAll(lost.Dir))
		if got := survivor.Stats("jobs"); got != (agenttest.Stats{Ready: len(want)}) {
			t.Fatalf("the figures are %+v, want %d ready", got, len(want))
		}
		middle := len(want) - 2000*(round+1)
		survivor.Want(200, "DELETE", "/message/"+want[middle]+"?force=true", "")
		want = slices.Delete(want, middle, middle+1)
		lost.Start()
		agenttest.Converge(agents...)
		awaitCopies(t, agents)
	}
	if got := idsOn(agents[0]); !slices.Equal(got, want) {
		t.Errorf("the mailbox holds %d messages, and they are not the %d that it should", len(got), len(want))
	}
}
