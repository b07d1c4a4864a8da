package bench

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
)

// operationTimeout bounds connecting, and the wait for cycles that are under way at the end.
const operationTimeout = time.Minute

// Load is what to run.
type Load struct {
	// Clients is the number of connections.
	Clients int
	// InFlight is the number of cycles that each runs at once, if the protocol pipelines.
	InFlight  int
	BodyBytes int
	Duration  time.Duration
}

// Latency is exact to 1%.
type Latency struct{ P50, P99 time.Duration }

// Result is what a run measured.
type Result struct {
	// InFlight is what the protocol allowed of the Load's.
	InFlight int
	Cycles   int64
	Elapsed  time.Duration
	// Put is the time to a put's confirmation, and Cycle the time from a put to the ack's.
	Put, Cycle Latency
}

// Rate is cycles a second.
func (r Result) Rate() float64 { return float64(r.Cycles) / r.Elapsed.Seconds() }

// Run measures one protocol on a new mailbox, which it removes even if ctx has ended.
func Run(ctx context.Context, p Protocol, target Target, load Load) (_ Result, err error) {
	if !p.Pipelines {
		load.InFlight = 1
	}
	api := agentapi.New(target.Endpoint)
	defer api.Close()
	name, uncancelled := "bench."+p.Name+"."+strings.ToLower(rand.Text()[:10]), context.WithoutCancel(ctx)
	if _, err := api.Declare(uncancelled, name, nil); err != nil {
		return Result{}, err
	}
	defer func() {
		if leftErr := api.Abandon(uncancelled, name); leftErr != nil {
			err = fmt.Errorf("mailbox %s is left behind: %w", name, leftErr)
		}
	}()

	conns, err := connectAll(ctx, p, target, name, load)
	if err != nil {
		return Result{}, err
	}
	result, err := measure(ctx, conns, load)
	if err != nil {
		return Result{}, err
	}
	// The result counts only if the agent's own figures agree with it.
	stats, err := api.Stats(ctx, name)
	if s := stats.Value; err == nil && (s.Totals.Acks != uint64(result.Cycles) || s.Ready+s.Leased > 0) {
		err = fmt.Errorf("%d cycles were confirmed, but the agent counts %d acks and %d messages left; is the port another agent's?",
			result.Cycles, s.Totals.Acks, s.Ready+s.Leased)
	}
	return result, err
}

func connectAll(ctx context.Context, p Protocol, target Target, name string, load Load) (conns []Conn, _ error) {
	ctx, cancel := context.WithTimeout(ctx, operationTimeout)
	defer cancel()
	for range load.Clients {
		conn, err := p.Connect(ctx, target, name, load.InFlight)
		if err != nil {
			for _, open := range conns {
				open.Close()
			}
			return nil, err
		}
		conns = append(conns, conn)
	}
	return conns, nil
}

type meter struct {
	body       []byte
	until      time.Time
	put, cycle histogram
}

// measure runs the cycles. It closes each connection as soon as its cycles are done, because a
// consumer that is sent messages would otherwise hold those that others wait for.
func measure(ctx context.Context, conns []Conn, load Load) (Result, error) {
	m := &meter{body: randomText(load.BodyBytes)}
	start := time.Now()
	m.until = start.Add(load.Duration)
	ctx, cancel := context.WithDeadline(ctx, m.until.Add(operationTimeout))
	defer cancel()
	all, ctx := errgroup.WithContext(ctx)
	for _, conn := range conns {
		var cycles sync.WaitGroup
		cycles.Add(load.InFlight)
		for range load.InFlight {
			all.Go(func() error {
				defer cycles.Done()
				return m.repeat(ctx, conn)
			})
		}
		all.Go(func() error {
			cycles.Wait()
			conn.Close()
			return nil
		})
	}
	err := all.Wait()
	return Result{load.InFlight, m.cycle.count(), time.Since(start), m.put.latency(), m.cycle.latency()}, err
}

// randomText returns n random characters. They fit on a line, and a store gains
// little by compressing them.
func randomText(n int) []byte {
	random := make([]byte, n)
	_, _ = rand.Read(random) // it never fails
	return base64.RawURLEncoding.AppendEncode(nil, random)[:n]
}

// repeat runs cycles until the time is up. It runs at least one, and finishes the last.
func (m *meter) repeat(ctx context.Context, conn Conn) error {
	for more := true; more; more = time.Now().Before(m.until) {
		start := time.Now()
		if err := conn.Put(ctx, m.body); err != nil {
			return fmt.Errorf("put: %w", err)
		}
		m.put.add(time.Since(start))
		taken, err := conn.Take(ctx, operationTimeout)
		if taken == nil {
			return fmt.Errorf("take: %w", cmp.Or(err, errors.New("a confirmed message did not come")))
		}
		if !bytes.Equal(taken.Body, m.body) {
			return errors.New("take: the body is not the one that was put; check the port and the dialect")
		}
		if err := conn.Ack(ctx, taken); err != nil {
			return fmt.Errorf("ack: %w", err)
		}
		m.cycle.add(time.Since(start))
	}
	return nil
}
