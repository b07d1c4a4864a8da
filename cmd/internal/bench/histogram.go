package bench

import (
	"math"
	"sync/atomic"
	"time"
)

// bucketsPerE makes each bucket about 1% wider than the last.
const bucketsPerE = 100

// histogram counts durations in constant space. It is safe for concurrent use.
type histogram [44 * bucketsPerE]atomic.Int64 // e^44 is beyond any Duration

func (h *histogram) add(d time.Duration) { h[int(math.Log(float64(max(d, 1)))*bucketsPerE)].Add(1) }

func (h *histogram) count() (n int64) {
	for i := range h {
		n += h[i].Load()
	}
	return n
}

// quantile returns the duration that this fraction of all did not exceed, or 0 if there are none.
func (h *histogram) quantile(fraction float64) time.Duration {
	rank := max(int64(math.Ceil(fraction*float64(h.count()))), 1)
	for i := range h {
		if rank -= h[i].Load(); rank <= 0 {
			return time.Duration(math.Exp((float64(i) + 0.5) / bucketsPerE))
		}
	}
	return 0
}

func (h *histogram) latency() Latency { return Latency{h.quantile(0.5), h.quantile(0.99)} }
