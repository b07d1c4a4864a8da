package mux

import (
	"sync"
	"sync/atomic"
)

const (
	// allowance is what any session may hold unread, whatever the others do.
	allowance = 4 * window
	// maxAccounted bounds the books themselves: a peer can send to streams that do not exist.
	maxAccounted = 8192
)

// Budget bounds what many sessions together have received and not yet read.
// While it is spent, a session that goes over 1 MiB is dropped.
type Budget struct {
	Bytes int64
	used  atomic.Int64
}

// account is one session's part of a Budget.
type account struct {
	budget *Budget

	mu      sync.Mutex
	streams map[uint32]int
	total   int
}

// add reports whether the bytes are within the budget.
func (a *account) add(stream uint32, n int) bool {
	if a.budget == nil {
		return true
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.streams == nil {
		a.streams = map[uint32]int{}
	}
	a.streams[stream] += n
	a.total += n
	used := a.budget.used.Add(int64(n))
	return (used <= a.budget.Bytes || a.total <= allowance) && len(a.streams) <= maxAccounted
}

// remove takes off up to n of a stream's bytes.
func (a *account) remove(stream uint32, n int) {
	if a.budget == nil {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	held := a.streams[stream]
	if n = min(n, held); n == held {
		delete(a.streams, stream)
	} else {
		a.streams[stream] = held - n
	}
	a.total -= n
	a.budget.used.Add(-int64(n))
}

// holds reports whether a stream has unread bytes. Without a budget it is not known.
func (a *account) holds(stream uint32) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.streams[stream] > 0
}

func (a *account) close() {
	if a.budget == nil {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.budget.used.Add(-int64(a.total))
	a.streams, a.total = nil, 0
}
