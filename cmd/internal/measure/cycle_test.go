package measure

import (
	"slices"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

const (
	rounds   = 5
	eachTurn = 4 * time.Second
)

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// compare runs the contestants in turns, so that a change in the machine's mood
// touches all. It reports the median of each one's figures, and of its ratios to the first.
func compare(b *testing.B, unit string, names []string, measure func(i int) float64) {
	figures, ratios := make([][]float64, len(names)), make([][]float64, len(names))
	for round := range rounds {
		for i := range names {
			figures[i] = append(figures[i], measure(i))
			ratios[i] = append(ratios[i], figures[i][round]/figures[0][round])
		}
	}
	b.ReportMetric(0, "ns/op")
	for i, name := range names {
		b.Logf("%-12s %9.0f %s  %5.2f x %s (%.2f to %.2f)",
			name, median(figures[i]), unit, median(ratios[i]), names[0], slices.Min(ratios[i]), slices.Max(ratios[i]))
	}
}

// BenchmarkCycle races Lyra against the brokers that are on the PATH.
func BenchmarkCycle(b *testing.B) {
	for _, l := range []load{one, many, pipelined} {
		b.Run(l.name, func(b *testing.B) {
			var drivers []driver
			var names []string
			for _, d := range []driver{redis, beanstalkd, nats, lyraLine, lyraHTTP} {
				if d.installed() && (d.name != lyraHTTP.name || l.window == 1) {
					drivers, names = append(drivers, d), append(names, d.name)
				}
			}
			compare(b, "cycles/s", names, func(i int) float64 {
				port, _, stop := drivers[i].start(b)
				defer stop()
				return l.cycles(b, port, drivers[i], eachTurn, endless)
			})
		})
	}
}

// BenchmarkRemotePut compares confirmed puts on the agent that has the mailbox
// with the same on another agent.
func BenchmarkRemotePut(b *testing.B) {
	for _, l := range []load{one, pipelined} {
		b.Run(l.name, func(b *testing.B) {
			agents := agenttest.Cluster(b, "local", "remote")
			lyraLine.createOn(b, agents[0].LinePort)
			agents[0].Want(200, "POST", "/mailbox/marker", "") // known only after the binding
			agenttest.Converge(agents...)
			compare(b, "puts/s", []string{"local", "remote"}, func(i int) float64 {
				rate := l.puts(b, agents[i].LinePort, lyraLine, eachTurn/2, endless)
				if held := agents[0].Stats("jobs").Ready; float64(held) < rate {
					b.Fatalf("only %d messages arrived", held)
				}
				agents[0].Want(200, "POST", "/mailbox/jobs/purge", "")
				return rate
			})
		})
	}
}
