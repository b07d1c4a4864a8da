// Package backpressure bounds the memory that requests and replies take. Actors'
// queues have no bound, so a request waits here before it joins one. The package
// imports only package mailbox.
package backpressure

import (
	"time"

	"golang.org/x/sync/semaphore"
)

// The bounds, in bytes. A request or a reply that is larger than a bound takes all of it.
const (
	// ConnectionWindow bounds the requests between one connection and the disk.
	ConnectionWindow = 4 << 20
	// AgentWindow bounds the same for all connections together.
	AgentWindow = 32 << 20
	// LargeBytes bounds the large requests being read, and again the large
	// replies being written.
	LargeBytes = 64 << 20
	// SmallRequest is the size up to which a request needs no reservation.
	SmallRequest = 64 << 10
	// RequestCost is about what any request takes in memory, beyond its messages.
	RequestCost = 512
)

// Budget is one agent's memory for requests and replies. It is safe for concurrent use.
type Budget struct {
	// inFlight counts the bytes between clients and the disk. The disk releases
	// them whatever clients do, so waiting for them while holding a reservation
	// in one of the other two cannot deadlock.
	inFlight *semaphore.Weighted
	// largeRequests and largeReplies count the bytes being read from clients and written to them.
	largeRequests, largeReplies *semaphore.Weighted
	maxWait                     time.Duration
}

// NewBudget returns a budget that refuses a large request or reply once it has waited for maxWait.
func NewBudget(maxWait time.Duration) *Budget {
	return &Budget{
		inFlight:      semaphore.NewWeighted(AgentWindow),
		largeRequests: semaphore.NewWeighted(LargeBytes),
		largeReplies:  semaphore.NewWeighted(LargeBytes),
		maxWait:       maxWait,
	}
}
