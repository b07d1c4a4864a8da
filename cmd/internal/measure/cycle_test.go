package measure

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

const (
	rounds   = 3
	eachTurn = 4 * time.Second
)

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// compare runs the contestants in turns, so that a drift in the machine's speed
// touches all. measure returns a figure for each unit. compare reports the median
// of each contestant's figures, and of its ratios to the first contestant's.
func compare(b *testing.B, names, units []string, measure func(i int) []float64) {
	results := make([][rounds][]float64, len(names))
	for round := range rounds {
		for i := range names {
			results[i][round] = measure(i)
		}
	}
	b.ReportMetric(0, "ns/op")
	for i, name := range names {
		line := fmt.Sprintf("%-11s", name)
		for u, unit := range units {
			var figures, ratios []float64
			for round, result := range results[i] {
				figures, ratios = append(figures, result[u]), append(ratios, result[u]/results[0][round][u])
			}
			line += fmt.Sprintf(" %9.0f %s, %5.2f x %s (%.2f to %.2f);",
				median(figures), unit, median(ratios), names[0], slices.Min(ratios), slices.Max(ratios))
		}
		b.Log(line)
	}
}

// BenchmarkCycle races Lyra against the brokers that are installed.
func BenchmarkCycle(b *testing.B) {
	race(b, 1, redis, beanstalkd, nats, rabbitMQ, lyraLine, lyraHTTP, lyraSQS)
}

// BenchmarkThreeCopies is BenchmarkCycle for a queue on three servers, with the clients spread over them.
func BenchmarkThreeCopies(b *testing.B) { race(b, 3, rabbitMQ, lyraLine) }

func race(b *testing.B, copies int, contestants ...driver) {
	for _, l := range []load{one, many, pipelined} {
		b.Run(l.name, func(b *testing.B) {
			var drivers []driver
			var names []string
			for _, d := range contestants {
				if d.installed() && (d.name != lyraSQS.name || l.window == 1) {
					drivers, names = append(drivers, d), append(names, d.name)
				}
			}
			compare(b, names, []string{"cycles/s", "µs at p99"}, func(i int) []float64 {
				ports, stop := drivers[i].startCopies(b, copies)
				defer stop()
				rate, p99 := l.timedCycles(b, ports, drivers[i], eachTurn)
				return []float64{rate, float64(p99.Microseconds())}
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
			compare(b, []string{"local", "remote"}, []string{"puts/s"}, func(i int) []float64 {
				rate := l.puts(b, agents[i].LinePort, lyraLine, eachTurn/2, endless)
				if held := agents[0].Stats("jobs").Ready; float64(held) < rate {
					b.Fatalf("only %d messages arrived", held)
				}
				agents[0].Want(200, "POST", "/mailbox/jobs/purge", "")
				return []float64{rate}
			})
		})
	}
}
