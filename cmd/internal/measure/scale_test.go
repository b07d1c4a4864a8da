package measure

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

const (
	mib = 1 << 20
	// settle is long enough for an agent to give memory back.
	settle = 10 * time.Second
	ample  = 10 * time.Minute
)

func atSizes(b *testing.B, experiment func(b *testing.B, n int), sizes ...int) {
	for _, n := range sizes {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			experiment(b, n)
			b.ReportMetric(0, "ns/op")
		})
	}
}

func startWithJobs(b *testing.B) *agenttest.Agent {
	a := agenttest.Start(b)
	lyraLine.createOn(b, a.LinePort)
	return a
}

func resident(a *agenttest.Agent) float64 {
	time.Sleep(settle)
	return float64(a.Memory("VmRSS")) / mib
}

func diskUse(a *agenttest.Agent) (size float64) {
	_ = filepath.WalkDir(a.Dir, func(_ string, d fs.DirEntry, err error) error {
		if err == nil {
			if info, err := d.Info(); err == nil {
				size += float64(info.Size()) / mib
			}
		}
		return nil
	})
	return size
}

func BenchmarkBacklog(b *testing.B) {
	atSizes(b, func(b *testing.B, n int) {
		a := startWithJobs(b)
		b.ReportMetric(pipelined.puts(b, a.LinePort, lyraLine, ample, n), "puts/s")
		b.ReportMetric(float64(a.Memory("VmHWM"))/mib, "MiB-peak")
		b.ReportMetric(resident(a), "MiB-held")

		pipelined.puts(b, a.LinePort, lyraLine, ample, 10_000) // so that there is a log to replay
		b.ReportMetric(restart(a), "s-restart")

		b.ReportMetric(pipelined.run(b, a.LinePort, lyraLine, ample, a.Stats("jobs").Ready, lyraLine.work), "drained/s")
		time.Sleep(settle)
		b.ReportMetric(resident(a), "MiB-drained")
		b.ReportMetric(diskUse(a), "MiB-disk-drained")
	}, 500_000, 5_000_000)
}

// workOnce takes a job and acks it.
func workOnce(a *agenttest.Agent) {
	a.Want(200, "DELETE", "/message/"+agenttest.Get[agenttest.Message](a, "/mailbox/jobs").ID, "")
}

// restart returns the seconds from SIGKILL until a job is done.
func restart(a *agenttest.Agent) float64 {
	start := time.Now()
	a.Kill()
	a.Start()
	workOnce(a)
	return time.Since(start).Seconds()
}

// fillInBatches puts n jobs of one byte.
func fillInBatches(a *agenttest.Agent, n int) {
	const step = 10_000
	batch := batchOf(step)
	for range n / step {
		a.Want(200, "PUT", "/mailbox/jobs", batch)
	}
}

// BenchmarkSmallMessages is the memory and the restart for a backlog of messages of one byte.
func BenchmarkSmallMessages(b *testing.B) {
	atSizes(b, func(b *testing.B, n int) {
		a := startWithJobs(b)
		fillInBatches(a, n)
		b.ReportMetric(resident(a), "MiB-held")
		b.ReportMetric(diskUse(a), "MiB-disk")
		b.ReportMetric(restart(a), "s-restart")
		b.ReportMetric(resident(a), "MiB-restarted")
		if left := a.Stats("jobs").Ready; left != n-1 {
			b.Errorf("%d messages are left", left)
		}
	}, 500_000, 5_000_000, 100_000_000)
}

// BenchmarkReplicatedBacklog is the most memory that one of a backlog's holders has,
// and the median time from the SIGKILL of its leader until a job is done.
func BenchmarkReplicatedBacklog(b *testing.B) {
	atSizes(b, func(b *testing.B, n int) {
		agents := leaderFirst(startReplicatedJobs(b))
		pipelined.puts(b, agents[0].LinePort, lyraLine, ample, n)
		awaitHealthy(b, agents)
		time.Sleep(settle)
		most := 0
		for _, a := range agents {
			most = max(most, a.Memory("VmRSS"))
		}
		b.ReportMetric(float64(most)/mib, "MiB-held")

		var times []float64
		for range rounds {
			agents = leaderFirst(agents)
			start := time.Now()
			agents[0].Kill()
			workOnce(agents[1])
			times = append(times, time.Since(start).Seconds())
			agents[0].Start()
			awaitHealthy(b, agents)
		}
		b.ReportMetric(median(times), "s-failover")
	}, 500_000, 5_000_000)
}

// BenchmarkOthersBacklog is the memory that the other brokers hold for a backlog.
func BenchmarkOthersBacklog(b *testing.B) {
	hastyNATS := nats // syncing each put, it would take many minutes to fill
	hastyNATS.args = func(dir, port string) []string { return []string{"-a", "127.0.0.1", "-p", port, "-js", "-sd", dir} }
	for _, d := range []driver{redis, beanstalkd, hastyNATS} {
		b.Run(d.name, func(b *testing.B) {
			if !d.installed() {
				b.Skip(d.program, "is not on the PATH")
			}
			port, pid, stop := d.start(b)
			defer stop()
			pipelined.puts(b, port, d, ample, 1_000_000)
			time.Sleep(settle)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(agenttest.Memory(b, pid, "VmRSS"))/mib, "MiB-held")
		})
	}
}

// declare makes n mailboxes, pipelined.
func declare(b *testing.B, a *agenttest.Agent, prefix string, n int) {
	w := dial(b, a.LinePort)
	for from := 0; from < n; from += 500 {
		to := min(from+500, n)
		for i := from; i < to; i++ {
			w.printf("r rebind --confirm %s%d\n", prefix, i)
		}
		w.expectEach(to-from, " ok ")
	}
	w.check(b)
}

func BenchmarkIdleMailboxes(b *testing.B) {
	atSizes(b, func(b *testing.B, n int) {
		a := agenttest.Start(b)
		empty := resident(a)
		declare(b, a, "mailbox-", n)
		b.ReportMetric((resident(a)-empty)*mib/float64(n), "B/mailbox")
		used := a.CPU()
		time.Sleep(settle)
		b.ReportMetric(100*float64(a.CPU()-used)/float64(settle), "%CPU-idle")
		start := time.Now()
		a.Kill()
		a.Start()
		a.Want(200, "GET", "/health", "")
		b.ReportMetric(time.Since(start).Seconds(), "s-restart")
	}, 10_000, 100_000)
}

// batchOf is a JSON array of n small messages.
func batchOf(n int) string { return "[" + strings.Repeat(`{"body":"eA=="},`, n-1) + "{}]" }

// BenchmarkTakeAmong times a take from a mailbox that has n leases and n delayed messages.
func BenchmarkTakeAmong(b *testing.B) {
	atSizes(b, func(b *testing.B, n int) {
		const step = 10_000
		a := startWithJobs(b)
		for range n / step {
			a.Want(200, "PUT", "/mailbox/jobs", batchOf(step))
			a.Want(200, "GET", "/mailbox/jobs?lease=1h&max=10000", "")
			a.Want(200, "PUT", "/mailbox/jobs?delay=1h", batchOf(step))
		}
		time.Sleep(settle / 2) // the leases are written down
		w := dial(b, a.HTTPPort)
		var times []float64
		for range step / 2 {
			lyraHTTP.put(w, 1)
			start := time.Now()
			w.http("GET /mailbox/jobs", nil)
			times = append(times, float64(time.Since(start).Microseconds()))
		}
		w.check(b)
		b.ReportMetric(median(times), "µs/take")
	}, 0, 100_000, 1_000_000)
}

// BenchmarkRemoval times a purge and an abandon, and the slowest put to another
// mailbox from then until the disk has been swept.
func BenchmarkRemoval(b *testing.B) {
	for name, request := range map[string][2]string{"purge": {"POST", "/mailbox/jobs/purge"}, "abandon": {"DELETE", "/mailbox/jobs"}} {
		b.Run(name, func(b *testing.B) {
			atSizes(b, func(b *testing.B, n int) {
				a := startWithJobs(b)
				a.Want(200, "POST", "/mailbox/other", "")
				pipelined.puts(b, a.LinePort, lyraLine, ample, n)
				w, slowest := dial(b, a.HTTPPort), make(chan time.Duration)
				go func() {
					var worst time.Duration
					for end := time.Now().Add(settle); time.Now().Before(end); {
						start := time.Now()
						w.http("PUT /mailbox/other", w.body())
						worst = max(worst, time.Since(start))
					}
					slowest <- worst
				}()
				start := time.Now()
				a.Want(200, request[0], request[1], "")
				b.ReportMetric(time.Since(start).Seconds()*1000, "ms")
				b.ReportMetric((<-slowest).Seconds()*1000, "ms-slowest-other-put")
				w.check(b)
			}, 100_000, 1_000_000)
		})
	}
}

// BenchmarkDiskGivenBack passes n megabytes through a mailbox that keeps one
// message for a day, first as a backlog and then as a stream.
func BenchmarkDiskGivenBack(b *testing.B) {
	atSizes(b, func(b *testing.B, megabytes int) {
		a, half := startWithJobs(b), megabytes*1e6/bodyBytes/2
		a.Want(200, "PUT", "/mailbox/jobs?delay=24h", "body=tomorrow")
		pipelined.puts(b, a.LinePort, lyraLine, ample, half)
		b.ReportMetric(diskUse(a), "MiB-at-the-peak")
		pipelined.run(b, a.LinePort, lyraLine, ample, a.Stats("jobs").Ready, lyraLine.work)
		pipelined.cycles(b, a.LinePort, lyraLine, ample, half)
		if left := a.Stats("jobs"); left.Ready+left.Leased > 0 {
			pipelined.run(b, a.LinePort, lyraLine, settle, left.Ready+left.Leased, lyraLine.work)
		}
		time.Sleep(2 * settle)
		b.ReportMetric(diskUse(a), "MiB-after-20s")
	}, 160, 1600)
}

// BenchmarkEndlessNacks nacks the same 1,000 messages n times in all.
func BenchmarkEndlessNacks(b *testing.B) {
	atSizes(b, func(b *testing.B, n int) {
		a := startWithJobs(b)
		a.Want(200, "PUT", "/mailbox/jobs", batchOf(1000))
		w := dial(b, a.LinePort)
		w.printf("c consume jobs --manual-ack\n")
		for range n / 1000 {
			w.expectEach(1000, " event=")
			w.printf("r reject c --all\n")
		}
		w.check(b)
		b.ReportMetric(diskUse(a), "MiB")
	}, 1_000_000, 10_000_000)
}

func loopbackBytes(b *testing.B) float64 {
	text, err := os.ReadFile("/sys/class/net/lo/statistics/rx_bytes")
	if err != nil {
		b.Skip(err)
	}
	return float64(atoi([]byte(strings.TrimSpace(string(text)))))
}

// BenchmarkTwentyAgents spreads n mailboxes over 20 agents. It counts all of
// loopback's traffic, so it needs a quiet machine.
func BenchmarkTwentyAgents(b *testing.B) {
	atSizes(b, func(b *testing.B, n int) {
		agents := agenttest.Cluster(b, strings.Split("abcdefghijklmnopqrst", "")...)
		for _, a := range agents {
			declare(b, a, a.Name, n/len(agents))
		}
		agenttest.Converge(agents...)
		time.Sleep(settle)
		const watch = time.Minute
		before := loopbackBytes(b)
		time.Sleep(watch)
		b.ReportMetric((loopbackBytes(b)-before)/watch.Seconds()/float64(len(agents)), "idle-B/s/agent")
		b.ReportMetric(float64(agents[0].Memory("VmRSS"))/mib, "MiB/agent")

		// Reading names the holder only if it is known: unlike a put, it asks nobody.
		var slowest time.Duration
		for _, owner := range agents {
			path, start := "/mailbox/new-"+owner.Name, time.Now()
			owner.Want(200, "POST", path, "")
			for _, a := range agents {
				agenttest.Eventually(b, a.Name+" knows "+path, func() bool {
					return a == owner || strings.Contains(a.Want(404, "GET", path, "").Body, "lives on agent")
				})
			}
			slowest = max(slowest, time.Since(start))
		}
		b.ReportMetric(slowest.Seconds()*1000, "ms-until-known")
	}, 5_000, 50_000)
}
