package listen

import (
	"context"
	"maps"
	"net"
	"slices"
	"time"
)

// A peer that has gone is found within a minute. The system does it while the
// connection is idle (keepAlive) and while data is not acknowledged
// (userTimeout). One wait can follow the other, so each is under half a minute.
var keepAlive = net.KeepAliveConfig{Enable: true, Idle: 10 * time.Second, Interval: 5 * time.Second, Count: 3}

const userTimeout = 25 * time.Second

// The third case is a peer whose receive window is closed. There the user
// timeout would also reset a slow consumer that acks as it works through its
// buffer, and discard what was written to it. So a periodic check takes over,
// and drops a peer that neither reads nor sends.
const (
	stallCheckInterval = 10 * time.Second // under userTimeout, to get in first
	stallChecks        = 4
	// maxSilence ends the wait early for a peer that had gone before its window closed.
	maxSilence = 45 * time.Second
)

// socketState is what the system says of a connection.
type socketState struct {
	// blocked is true if there is data to send, and the peer takes none.
	blocked bool
	// transferred is the bytes that the peer has acknowledged or sent.
	transferred uint64
	// silence is the time since the peer's last packet.
	silence time.Duration
}

// stall follows one connection from check to check.
type stall struct {
	last   socketState
	checks int // in a row that found it blocked, with nothing transferred
}

// observe reports whether the peer should be dropped.
func (s *stall) observe(now socketState) bool {
	if s.checks++; !now.blocked || !s.last.blocked || now.transferred != s.last.transferred {
		s.checks = 0
	}
	s.last = now
	return s.checks >= stallChecks || now.blocked && now.silence >= maxSilence
}

func (p *Port) dropStalledPeers(ctx context.Context) {
	for ticks := time.Tick(p.checkEvery); ; {
		select {
		case <-ticks:
		case <-ctx.Done():
			return
		}
		p.mu.Lock()
		conns := slices.Collect(maps.Keys(p.conns))
		p.mu.Unlock()
		for _, c := range conns {
			c.checkStall()
		}
	}
}

func (c *conn) checkStall() {
	now := c.state()
	if was := c.stall.last.blocked; now.blocked && !was {
		c.setUserTimeout(0)
	} else if was && !now.blocked {
		c.setUserTimeout(userTimeout)
	}
	if c.stall.observe(now) {
		c.port.Warn("dropped a client that has stopped reading", "client", c.RemoteAddr().String())
		c.drop()
	}
}
