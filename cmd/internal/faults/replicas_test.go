package faults

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// These tests give replicated mailboxes one fault at a time. Unlike TestFaults, they
// demand that the clients of every other agent go on meanwhile, and see no failure.

func TestReplicasOutliveTheirLeader(t *testing.T) {
	withFaultCluster(t, "a b c outsider", func(c *faultCluster) {
		work, exchange := c.startReplicated()
		exchange.allowRepeats()
		for _, f := range []fault{faultKill, faultPause, faultIsolate, faultMute, faultDeafen, faultLowDisk, faultFullDisk} {
			c.survive(f, c.leaderOf(work.entry))
		}
		c.survive(faultKill, c.agents[3])
		reachThroughARelay(c, c.leaderOf(work.entry))
		c.outage(c.agents, func() {
			c.inject(faultKillAll, c.holders[0], func() {})
			c.load.awaitProgress()
		})
		c.audit()
	})
}

// reachThroughARelay lets a leader reach only one other holder. It keeps its majority, so the
// rest must get through by way of that one. On a loaded machine that can take longer than a request waits.
func reachThroughARelay(c *faultCluster, leader *agenttest.Agent) {
	c.note("cut from all but one: %s", leader.Name)
	c.outage(c.agents, func() {
		c.cut([]*agenttest.Agent{leader}, c.others(leader)[1:], func() { c.load.awaitProgress() })
		c.awaitHealthy()
		c.load.awaitProgress()
	})
}

// TestReplicasOutliveEveryDisk ends with no copy that was there at the start.
func TestReplicasOutliveEveryDisk(t *testing.T) {
	withFaultCluster(t, "a b c outsider", func(c *faultCluster) {
		work, exchange := c.startReplicated()
		exchange.allowRepeats()
		c.survive(faultFlipBit, c.leaderOf(work.entry))
		leader := c.leaderOf(work.entry)
		if c.survive(faultOlderDisk, leader); !strings.Contains(leader.Log(), "has gone back in time") {
			t.Error("the holder did not notice that its disk went back")
		}
		for _, a := range c.holders {
			c.survive(faultDestroy, a)
		}
		c.audit()
	})
}

func TestReplicasMoveAndRestartWithoutAFailedRequest(t *testing.T) {
	withFaultCluster(t, "a b c d e", func(c *faultCluster) {
		c.startReplicated()
		c.audit() // with no fault, so the exchange has moved each message once, and in order

		_, exchange := c.startReplicated()
		exchange.allowRepeats()
		for _, holders := range [][]*agenttest.Agent{c.agents, c.agents[2:]} {
			c.setHolders(holders...)
			report := agenttest.Get[replicasReport](c.agents[0], "/replicas")
			for _, h := range report.Holders {
				if h.Copies == 0 || len(report.Holders) != len(holders) {
					t.Fatalf("with %d holders, the shares are %+v", len(holders), report.Holders)
				}
			}
			c.load.awaitProgress()
		}
		for _, a := range c.agents[1:] {
			c.survive(faultStop, a)
		}
		c.audit()
	})
}

func TestReplicasComeBackFromABackup(t *testing.T) {
	withFaultCluster(t, "a b c", func(c *faultCluster) {
		work, _ := c.startReplicated()
		c.audit()
		a := c.leaderOf("log" + c.load.suffix)
		agenttest.Eventually(t, "no holder lags", func() bool {
			return strings.Count(a.Want(200, "GET", "/replicas", "").Body, `"lag":0`) == len(c.holders)
		})
		backup := filepath.Join(t.TempDir(), "backup.tar")
		noError(t, os.WriteFile(backup, []byte(a.Want(200, "GET", "/backup", "").Body), 0o600))
		a.Want(409, "POST", "/replicas/recover?accept_loss=true", "")
		lostID := a.Want(200, "PUT", "/mailbox/"+work.entry, "body=lost").Body
		for _, holder := range c.holders {
			holder.Kill()
			noError(t, os.RemoveAll(holder.Dir))
		}

		c.rebuild(a, "-restore", backup)
		a.Start()
		if reply := a.Want(400, "POST", "/replicas/recover", ""); !strings.Contains(reply.Body, "are lost") {
			t.Errorf("a recovery that accepts no loss: %s", reply.Body)
		}
		a.Want(200, "POST", "/replicas/recover?accept_loss=true", "")
		agenttest.StartAll(c.others(a)...)
		c.awaitHealthy()
		a.Kill() // so that what is read has been copied from it
		survivors := c.others(a)
		c.load.audit(survivors, func(*agenttest.Agent, interval) bool { return false })
		if id := survivors[0].Want(200, "PUT", "/mailbox/"+work.entry, "body=new").Body; id == lostID {
			t.Errorf("the ID of a message that was lost is issued again: %s", id)
		}
	})
}

func TestReplicasOwnTheirName(t *testing.T) {
	withFaultCluster(t, "a b c outsider", func(c *faultCluster) {
		declareAtOnce(c)
		convertUnderLoad(c)
		handOverAfterAnAbsence(c)
	})
}

// declareAtOnce has every agent declare each name at the same moment, and put to it.
func declareAtOnce(c *faultCluster) {
	for i := range 10 {
		name := fmt.Sprint("contested", i)
		var declares sync.WaitGroup
		for _, a := range c.agents {
			declares.Go(func() {
				for _, request := range [][2]string{{"POST", `{"replicated":true}`}, {"PUT", "body=" + a.Name}} {
					if reply, err := a.Try(request[0], "/mailbox/"+name, request[1]); reply.Status != 200 {
						c.t.Errorf("%s %s on %s: %d %s %v", request[0], name, a.Name, reply.Status, reply.Body, err)
					}
				}
			})
		}
		declares.Wait()
		for _, a := range c.agents {
			if got := a.Bodies(name); len(got) != len(c.agents) {
				c.t.Fatalf("%s holds %q through %s", name, got, a.Name)
			}
		}
	}
}

// convertUnderLoad converts local mailboxes of a holder's and of the outsider's, while all agents put to them.
func convertUnderLoad(c *faultCluster) {
	w := c.newWorkload()
	for _, home := range c.agents[2:] {
		w.addLog("log-"+home.Name, home, c.agents)
		w.addWork("work-"+home.Name, home, c.agents)
	}
	w.awaitEveryClient()
	for _, f := range w.flows {
		began := time.Now()
		w.burst(func() { f.home.Want(200, "POST", "/mailbox/"+f.entry, `{"replicated":true}`) })
		awaitHandOver(c.t, f.home, f.entry)
		f.allow.disorderDuring = interval{began, time.Now()}
	}
	w.awaitProgress()
	c.audit()
	for _, f := range w.flows {
		if v := f.check(c.agents[0].Messages(f.entry), f.allow); len(v) > 0 {
			c.t.Fatalf("through another agent: %s", v[0])
		}
	}
}

// awaitHandOver waits until an agent has deleted its local mailbox of a replicated name.
func awaitHandOver(t *testing.T, a *agenttest.Agent, name string) {
	t.Helper()
	agenttest.Eventually(t, a.Name+" has handed over "+name, func() bool { return hasHandedOver(a, name) })
}

// handOverAfterAnAbsence replicates a name while the agent that has it is away, and another has an outbox for it.
func handOverAfterAnAbsence(c *faultCluster) {
	t, sender, away := c.t, c.agents[1], c.agents[3]
	away.Want(200, "POST", "/mailbox/jobs", "")
	away.Want(200, "PUT", "/mailbox/:subscribe", "reply_to=jobs&correlation_id=news")
	stored := sender.PutNumbered("stored", 5)
	agenttest.Drained(sender)
	away.Want(200, "PUT", "/mailbox/jobs?delay=1h", "body=delayed")
	away.Stop()
	queued := sender.PutNumbered("queued", 5)

	// The sender is away too, and finds the name replicated when it returns.
	sender.Kill()
	c.agents[0].Want(200, "POST", "/mailbox/jobs", `{"replicated":true}`)
	sender.Start()
	c.agents[0].ComesToHold("jobs", queued...)
	agenttest.Drained(sender)

	away.Start()
	awaitHandOver(t, away, "jobs")
	away.Want(200, "PUT", "/mailbox/:publish", "correlation_id=news&body=published")
	sender.ComesToHold("jobs", append(append(queued, stored...), "delayed", "published")...)
	if delayed := sender.Stats("jobs").Delayed; delayed != 1 {
		t.Errorf("%d messages are delayed, want 1", delayed)
	}
}

func TestReplicasServeTheLastRelease(t *testing.T) {
	withFaultCluster(t, "a b c "+releaseName, func(c *faultCluster) {
		old := c.agents[3]
		if reply := c.agents[0].Want(400, "PUT", "/replicas", `{"agents":["a","b","old"]}`); !strings.Contains(reply.Body, "upgrade it first") {
			t.Errorf("naming it as a holder: %s", reply.Body)
		}
		w := c.newWorkload()
		replicated := w.declare("log", nil, c.agents, "")
		w.addProducers(replicated, []*agenttest.Agent{old})
		w.addProducers(replicated, c.holders)
		w.addProducers(w.declare("on-old", old, c.agents, ""), c.holders)
		w.awaitEveryClient()
		gateway := c.holders[0]
		c.survive(faultKill, gateway)
		c.survive(faultStop, c.holders[1])
		c.survive(faultDestroy, c.holders[2])
		c.survive(faultKill, old)
		c.audit()
		convertWithoutTheGateway(c, old)

		// Another first holder takes the gateway over. For a moment both list the name, and a Vega put goes to each.
		w = c.newWorkload()
		replicated = w.declare("log", nil, c.agents, "")
		replicated.allowRepeats()
		w.addProducers(replicated, []*agenttest.Agent{old})
		w.burst(func() { c.setHolders(c.agents[1], c.agents[2], gateway) })
		agenttest.Eventually(t, "the first gateway has closed", func() bool { return old.Sees(gateway.Name, "alive").Mailboxes == 0 })
		w.awaitProgress()
		c.audit()
		old.ComesToHold(":undeliverable")
	})
}

// convertWithoutTheGateway publishes through an agent of the last release, which knows only the local mailbox's binding.
func convertWithoutTheGateway(c *faultCluster, old *agenttest.Agent) {
	gateway, home := c.holders[0], c.holders[1]
	publish := func(body string) { old.Accept("PUT", "/mailbox/:publish", "correlation_id=news&body="+body) }
	home.Want(200, "POST", "/mailbox/readers", "")
	home.Want(200, "PUT", "/mailbox/:subscribe", "reply_to=readers&correlation_id=news")
	agenttest.Eventually(c.t, "the old agent knows the binding", func() bool {
		publish("probe")
		return len(home.Bodies("readers")) > 0
	})
	agenttest.Drained(old)
	want := home.Bodies("readers")

	gateway.Stop()
	home.Want(200, "POST", "/mailbox/readers", `{"replicated":true}`)
	for i := range 20 {
		want = append(want, fmt.Sprint(i))
		publish(fmt.Sprint(i))
	}
	gateway.Start()
	awaitHandOver(c.t, home, "readers")
	home.ComesToHold("readers", want...)
	c.awaitHealthy()
}
