package measure

import (
	"encoding/json"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// startHolders starts n agents that replicate every mailbox.
func startHolders(b *testing.B, n int) []*agenttest.Agent {
	names := strings.Split("abcde", "")[:n]
	agents := agenttest.Cluster(b, names...)
	request, _ := json.Marshal(map[string][]string{"agents": names, "mailboxes": {"*"}})
	agents[0].Want(200, "PUT", "/replicas", string(request), "Content-Type", "application/json")
	awaitHealthy(b, agents)
	return agents
}

func startReplicatedJobs(b *testing.B) []*agenttest.Agent {
	agents := startHolders(b, 3)
	lyraLine.createOn(b, agents[0].LinePort)
	return agents
}

func awaitHealthy(b *testing.B, agents []*agenttest.Agent) {
	for _, a := range agents {
		agenttest.Eventually(b, a.Name+" reports every copy", func() bool {
			time.Sleep(50 * time.Millisecond) // a report asks every holder, which would be a load of its own
			return agenttest.Get[struct{ Healthy bool }](a, "/replicas").Healthy
		})
	}
}

// leaderFirst returns the agents, with the leader of "jobs" in front.
func leaderFirst(agents []*agenttest.Agent) []*agenttest.Agent {
	leader := agenttest.Get[struct{ Leader string }](agents[0], "/mailbox/jobs/stats").Leader
	i := slices.IndexFunc(agents, func(a *agenttest.Agent) bool { return a.Name == leader })
	return slices.Concat(agents[i:], agents[:i])
}

// slowestPut puts through an agent, one message at a time, while something happens.
// It returns the longest that a put took. None may fail.
func slowestPut(b *testing.B, a *agenttest.Agent, while func()) time.Duration {
	noise() // which takes a second the first time
	w, slowest := dial(b, a.LinePort), make(chan time.Duration)
	var over atomic.Bool
	go func() {
		var worst time.Duration
		for last := false; !last && w.err == nil; time.Sleep(time.Millisecond) {
			last = over.Load() // so that one put begins after the event
			start := time.Now()
			lyraLine.put(w, 1)
			worst = max(worst, time.Since(start))
		}
		slowest <- worst
	}()
	while()
	over.Store(true)
	defer w.check(b)
	return <-slowest
}

// BenchmarkFailover ends a mailbox's leader 20 times, and times the pause of a client of another holder.
func BenchmarkFailover(b *testing.B) {
	for name, end := range map[string]func(*agenttest.Agent){"crash": (*agenttest.Agent).Kill, "freeze": (*agenttest.Agent).Freeze, "stop": (*agenttest.Agent).Stop} {
		b.Run(name, func(b *testing.B) {
			agents := startReplicatedJobs(b)
			var pauses []float64
			for i := range 20 {
				agents = leaderFirst(agents)
				pauses = append(pauses, slowestPut(b, agents[1+i%2], func() { end(agents[0]) }).Seconds())
				agents[0].Kill()
				agents[0].Start()
				awaitHealthy(b, agents)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(pauses), "s-median")
			b.ReportMetric(slices.Max(pauses), "s-worst")
		})
	}
}

// BenchmarkRefill empties the directory of a holder of 1,000,000 messages, and starts it again.
func BenchmarkRefill(b *testing.B) {
	agents := leaderFirst(startReplicatedJobs(b))
	pipelined.puts(b, agents[0].LinePort, lyraLine, ample, 1_000_000)
	awaitHealthy(b, agents)
	agents = leaderFirst(agents)
	emptied := agents[2]
	emptied.Kill()
	if err := os.RemoveAll(emptied.Dir); err != nil {
		b.Fatal(err)
	}
	start := time.Now()
	slowest := slowestPut(b, agents[1], func() {
		emptied.Start()
		awaitHealthy(b, agents)
	})
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(time.Since(start).Seconds(), "s-refill")
	b.ReportMetric(slowest.Seconds()*1000, "ms-slowest-put")
	for i, role := range []string{"leader", "follower", "refilled"} {
		b.ReportMetric(float64(agents[i].Memory("VmHWM"))/mib, "MiB-peak-"+role)
	}
}

// BenchmarkIdleHolders is the cost of 50,000 replicated mailboxes that nobody uses, on the busiest of three holders.
func BenchmarkIdleHolders(b *testing.B) {
	agents := startHolders(b, 3)
	declare(b, agents[0], "mailbox-", 50_000)
	time.Sleep(settle)
	var before []time.Duration
	for _, a := range agents {
		before = append(before, a.CPU())
	}
	time.Sleep(2 * settle)
	var used time.Duration
	var memory int
	for i, a := range agents {
		used, memory = max(used, a.CPU()-before[i]), max(memory, a.Memory("VmRSS"))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(100*float64(used)/float64(2*settle), "%CPU-idle")
	b.ReportMetric(float64(memory)/mib, "MiB")
}
