package main_test

import (
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// startWithJobs starts an agent whose mailbox "jobs" has a poison message and
// then good ones, and sends its dead letters to "dead".
func startWithJobs(t *testing.T, maxDeliveries string, good int) *agenttest.Agent {
	a := agenttest.Start(t)
	a.Want(200, "POST", "/mailbox/dead", "")
	a.Want(200, "POST", "/mailbox/jobs", `{"dead_letter":"dead","max_deliveries":`+maxDeliveries+"}")
	a.Want(200, "PUT", "/mailbox/jobs", `[{"body":"cG9pc29u"}`+strings.Repeat(`,{"body":"Z29vZA=="}`, good)+"]")
	return a
}

func TestSIGTERMMakesNoDeadLetters(t *testing.T) {
	t.Parallel()
	a := startWithJobs(t, "1", 49)
	pairDial(t, a.LinePort).do("c consume jobs --manual-ack\n", "c ok ")
	agenttest.Eventually(t, "the consumer holds all", func() bool { return a.Stats("jobs").Leased == 50 })
	a.Stop()
	a.Start()
	if jobs, dead := a.Stats("jobs"), a.Stats("dead"); jobs.Ready != 50 || dead.Ready != 0 || a.Messages("jobs")[0].Deliveries != 0 {
		t.Errorf("jobs holds %+v, and dead %+v", jobs, dead)
	}
}

func TestAConsumerThatCrashesOnOneMessageKillsOnlyThat(t *testing.T) {
	t.Parallel()
	a := startWithJobs(t, "3", 500)
	for range 3 {
		c := pairDial(t, a.LinePort)
		c.do("c consume jobs --manual-ack\n", "c ok ")
		noError(t, c.conn.Close())
		agenttest.Eventually(t, "the consumer has gone", func() bool {
			jobs := a.Stats("jobs")
			return jobs.Waiters+jobs.Leased == 0
		})
	}
	a.ComesToHold("dead", "poison")
	if jobs := a.Stats("jobs"); jobs.Ready != 500 {
		t.Errorf("jobs holds %+v", jobs)
	}
}
