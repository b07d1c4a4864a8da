package measure

import (
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// load is so many producers, each with so many puts in flight, and as many consumers.
type load struct {
	name            string
	clients, window int
}

var (
	one       = load{"one", 1, 1}
	many      = load{"many", 32, 1}
	pipelined = load{"pipelined", 4, 256}
)

// run gives each step a goroutine for each client, and returns how many things
// a second the steps reported done. It stops after a time or at a count.
func (l load) run(b *testing.B, port int, d driver, limit time.Duration, count int, steps ...func(*wire, int) int) float64 {
	return l.runOn(b, []int{port}, d, limit, count, steps...)
}

// runOn is run with the connections going to the ports in turn.
func (l load) runOn(b *testing.B, ports []int, d driver, limit time.Duration, count int, steps ...func(*wire, int) int) float64 {
	noise()
	var connections []*wire
	for i := range l.clients * len(steps) {
		connections = append(connections, d.connect(b, ports[i%len(ports)]))
	}
	var done atomic.Int64
	var clients sync.WaitGroup
	enough, start := make(chan struct{}), time.Now()
	finish := sync.OnceFunc(func() { close(enough) })
	for i, w := range connections {
		clients.Go(func() {
			defer finish()
			for w.err == nil && done.Load() < int64(count) {
				if n := steps[i%len(steps)](w, l.window); w.err == nil {
					done.Add(int64(n))
				}
			}
			w.check(b)
		})
	}
	select {
	case <-enough:
	case <-time.After(limit):
	}
	rate := float64(done.Load()) / time.Since(start).Seconds()
	for _, w := range connections {
		_ = w.Close()
	}
	clients.Wait()
	return rate
}

const endless = 1 << 40

// cycles is the rate of confirmed put, leased take and confirmed ack.
func (l load) cycles(b *testing.B, port int, d driver, limit time.Duration, count int) float64 {
	return l.run(b, port, d, limit, count, func(w *wire, n int) int { d.put(w, n); return 0 }, d.work)
}

// puts is the rate of confirmed puts alone.
func (l load) puts(b *testing.B, port int, d driver, limit time.Duration, count int) float64 {
	return l.run(b, port, d, limit, count, func(w *wire, n int) int { d.put(w, n); return n })
}

// timedCycles is cycles with the clients spread over several ports. It also
// returns the 99th percentile of the time to confirm a window of puts.
func (l load) timedCycles(b *testing.B, ports []int, d driver, limit time.Duration) (rate float64, p99 time.Duration) {
	var mu sync.Mutex
	var times []time.Duration
	rate = l.runOn(b, ports, d, limit, endless, func(w *wire, n int) int {
		start := time.Now()
		d.put(w, n)
		took := time.Since(start)
		mu.Lock()
		defer mu.Unlock()
		times = append(times, took)
		return 0
	}, d.work)
	slices.Sort(times)
	return rate, times[len(times)*99/100]
}
