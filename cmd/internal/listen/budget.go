package listen

import (
	"fmt"
	"sync/atomic"
)

// Budget shares file descriptors among ports. Each port has some of its own, so
// that a flood on one leaves the others open, and the rest go to whichever asks.
type Budget struct {
	own     int // connections that each port can always have
	closing int // sockets that each port may keep for refusals, and again for stalled peers
	total   int // connections
	shared  atomic.Int64
}

// maxClosing bounds Budget.closing however many descriptors there are.
const maxClosing = 64

// NewBudget divides descriptors among ports that each want maxConnections.
func NewBudget(descriptors, ports, maxConnections int) (*Budget, error) {
	ports = max(ports, 1)
	b := &Budget{closing: min(max(descriptors/ports/16, 1), maxClosing)}
	// A port also has its listener, and the socket that it has just accepted.
	b.total = descriptors - ports*(2*b.closing+2)
	if b.total < ports {
		return nil, fmt.Errorf("%d ports need more than the %d file descriptors that are left for them", ports, max(descriptors, 0))
	}
	b.own = min(max(b.total/ports/4, 1), maxConnections)
	b.shared.Store(int64(b.total - ports*b.own))
	return b, nil
}

// Connections is how many all ports together can have.
func (b *Budget) Connections() int { return b.total }

// take reports whether a port that has so many connections may have another.
func (b *Budget) take(open int) bool {
	if open >= b.own && b.shared.Add(-1) < 0 {
		b.shared.Add(1)
		return false
	}
	return true
}

// release is for a port that has closed a connection, and has so many left.
func (b *Budget) release(open int) {
	if open >= b.own {
		b.shared.Add(1)
	}
}
