// Package countdown joins callbacks: it runs a function once all of several
// operations have reported. It imports nothing of Lyra's.
package countdown

import "sync/atomic"

// New returns a function whose nth call runs last. It is safe for concurrent
// use, and last sees all that each caller wrote before its call. n must be at least 1.
func New(n int, last func()) func() {
	var calls atomic.Int64
	return func() {
		if calls.Add(1) == int64(n) {
			last()
		}
	}
}
