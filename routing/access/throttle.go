package access

import (
	"context"
	"hash/maphash"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

const (
	// guessInterval is the time between failed logins from one host, and between
	// those for one user, once a second's worth has been used up.
	guessInterval = 100 * time.Millisecond
	// knownHostInterval is the same for a host from which the user has logged in.
	knownHostInterval = 10 * time.Millisecond
	// maxLoginWait is the longest that a login waits for its turn.
	maxLoginWait = 30 * time.Second
)

var errThrottled = mailbox.ErrLimit.With("too many failed logins from this address or for this user; try again later")

// throttle bounds the rate at which passwords can be guessed, over any number
// of connections. A login waits before its check and not after, or a guesser
// would take silence for a no. Logins that succeed use up nothing.
type throttle struct {
	pairs             table[mutex] // by host and user
	users             table[mutex]
	byHost, byUser    table[limiter]
	byKnownHostOfUser table[limiter]
}

// attempt returns the result of check, which it calls at most once.
//
// A login from a host that is known for the user does not queue behind
// guessers, so they cannot lock a working client out. It has a wider limit of
// its own, and only the answer to a wrong one joins the queue.
func (t *throttle) attempt(ctx context.Context, host netip.Addr, name string, knownHost bool, check func() error) error {
	if !knownHost {
		return t.queue(ctx, host, name, check)
	}
	err := t.byKnownHostOfUser.at(host, name).run(ctx, knownHostInterval, check)
	if err != nil {
		_ = t.queue(ctx, host, name, func() error { return err }) // only for the delay
	}
	return err
}

// queue runs check within the limits of the host and of the user. One login of
// each host and user competes for them at a time, so a guesser's many
// connections count as one against other hosts and other users.
func (t *throttle) queue(ctx context.Context, host netip.Addr, name string, check func() error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, maxLoginWait, errThrottled)
	defer cancel()
	return t.pairs.at(host, name).run(ctx, func() error {
		return t.byHost.at(host, "").run(ctx, guessInterval, func() error {
			// One at a time, so that a crowd of first logins is not taken for a crowd of guesses.
			return t.users.at(netip.Addr{}, name).run(ctx, func() error {
				return t.byUser.at(netip.Addr{}, name).run(ctx, guessInterval, check)
			})
		})
	})
}

// table has a T for any host and name, in bounded memory. Keys that collide
// share one, which a client cannot arrange, since the seed is secret.
type table[T any] [1024]T

var tableSeed = maphash.MakeSeed()

func (t *table[T]) at(host netip.Addr, name string) *T {
	type key struct {
		host netip.Addr
		name string
	}
	return &t[maphash.Comparable(tableSeed, key{host, name})%uint64(len(t))]
}

// mutex is a first-come, first-served lock whose wait ends with a context.
type mutex struct {
	once sync.Once
	held chan struct{}
}

func (m *mutex) run(ctx context.Context, f func() error) error {
	m.once.Do(func() { m.held = make(chan struct{}, 1) })
	if !acquire(ctx, m.held) {
		return context.Cause(ctx)
	}
	defer func() { <-m.held }()
	return f()
}

// limiter is a token bucket that holds one second's tokens, and that only
// failures drain. Package x/time/rate cannot give back a token that was used.
type limiter struct {
	mu     sync.Mutex
	fullAt time.Time // when the bucket is full again
}

// run calls f once it has a token, of which one comes every interval. It gives
// the token back unless f fails.
func (l *limiter) run(ctx context.Context, interval time.Duration, f func() error) error {
	var err error = errThrottled
	if wait := l.charge(interval) - time.Second; wait <= maxLoginWait {
		err = sleep(ctx, wait)
	}
	if err == nil {
		if err := f(); err != nil {
			return err
		}
	}
	l.charge(-interval)
	return err
}

// charge moves the time at which the bucket is full, and returns how far off that is.
func (l *limiter) charge(d time.Duration) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	debt := max(l.fullAt.Sub(now), 0) + d
	l.fullAt = now.Add(debt)
	return debt
}

func sleep(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return nil
	}
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// hostOf returns what the throttle counts as one host: an IPv4 address, or an
// IPv6 /64, since one machine often has all of that. Addresses that it cannot
// read all count as one host.
func hostOf(address string) netip.Addr {
	address = address[strings.LastIndexByte(address, ' ')+1:]
	withPort, err := netip.ParseAddrPort(address)
	host := withPort.Addr()
	if err != nil {
		host, _ = netip.ParseAddr(address)
	}
	if host = host.Unmap(); host.Is6() {
		return netip.PrefixFrom(host, 64).Masked().Addr()
	}
	return host
}

// maxKnownHosts bounds the hosts that are remembered for one user.
const maxKnownHosts = 4096

// hostSet is a bounded set. When it is full, a new host replaces any other.
type hostSet struct {
	mu    sync.RWMutex
	hosts map[netip.Addr]bool
}

func (s *hostSet) has(host netip.Addr) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.hosts[host]
}

func (s *hostSet) add(host netip.Addr) {
	if s.has(host) {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.hosts == nil {
		s.hosts = map[netip.Addr]bool{}
	}
	for other := range s.hosts {
		if len(s.hosts) < maxKnownHosts {
			break
		}
		delete(s.hosts, other)
	}
	s.hosts[host] = true
}
