package measure

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/binproto/client"
	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// lyraNative only starts an agent: the Go client speaks to it.
var lyraNative = driver{name: "client", program: "lyrad", args: lyradArgs("-port"), create: func(*wire) {}}

// BenchmarkClientPut compares confirmed puts through one Go client, with 256 in
// flight, with the line protocol's: on one such connection, and on four.
func BenchmarkClientPut(b *testing.B) {
	single := load{"single", 1, pipelined.window}
	line := func(l load) float64 {
		port, _, stop := lyraLine.start(b)
		defer stop()
		return l.puts(b, port, lyraLine, eachTurn/2, endless)
	}
	for _, l := range []load{single, pipelined} {
		b.Run(l.name, func(b *testing.B) {
			compare(b, []string{lyraLine.name, lyraNative.name}, []string{"puts/s"}, func(i int) []float64 {
				if i == 0 {
					return []float64{line(l)}
				}
				port, _, stop := lyraNative.start(b)
				defer stop()
				return []float64{clientPuts(b, port, single.window, eachTurn/2)}
			})
		})
	}
}

// clientPuts is the rate of one client's confirmed puts, from so many goroutines.
func clientPuts(b *testing.B, port, inFlight int, limit time.Duration) float64 {
	c, err := client.Dial(b.Context(), agenttest.Address(port), client.Options{})
	if err != nil {
		b.Fatal(err)
	}
	defer func() { _ = c.Close() }()
	if err := c.Declare(b.Context(), "jobs", client.Settings{}); err != nil {
		b.Fatal(err)
	}
	noise()
	var done atomic.Int64
	var producers sync.WaitGroup
	start := time.Now()
	for i := range inFlight {
		producers.Go(func() {
			ctx, cancel := context.WithTimeout(b.Context(), limit) // its own, as a service's requests have
			defer cancel()
			for bodies := (wire{number: i}); ; done.Add(1) {
				if _, err := c.Put(ctx, "jobs", client.Message{Body: bodies.body()}); err != nil {
					if ctx.Err() == nil {
						b.Error(err)
					}
					return
				}
			}
		})
	}
	producers.Wait()
	return float64(done.Load()) / time.Since(start).Seconds()
}
