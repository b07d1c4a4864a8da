package main_test

import (
	"bufio"
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agentapi"
	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
	"github.com/lyra-mq/lyra/cmd/internal/bench"
)

var (
	faultsFor  = flag.Duration("faults", 0, "keep TestFaults going for this long")
	faultsSeed = flag.Uint64("seed", 1, "the seed of TestFaults's choices")
)

const (
	faultDisk  = 256 << 20
	faultFloor = 64 << 20
)

// TestFaults drives every protocol at once against three agents while it kills
// and pauses them, cuts their links and fills their disks. After each round of
// every fault it accounts for every confirmed put and ack.
//
// Each agent has a "log" mailbox that nobody takes from, which shows losses,
// doubles and order, and a "work" mailbox that every protocol takes from.
func TestFaults(t *testing.T) {
	agenttest.InSandbox(t, func(sandbox agenttest.Sandbox) {
		f := &faults{t: t, sandbox: sandbox, rng: rand.New(rand.NewPCG(*faultsSeed, 0)), disks: map[*agenttest.Agent]string{}}
		f.agents = sandbox.Members("a", "b", "c")
		for _, a := range f.agents {
			f.disks[a] = sandbox.SmallDisk(a, faultDisk)
			a.Args = append(a.Args, "-min-free-disk", strconv.Itoa(faultFloor))
			a.Start()
			a.Want(200, "POST", "/mailbox/work-"+a.Name, `{"lease":"2s"}`)
			talkLines(t, a, "r rebind --confirm work-"+a.Name+" work-"+a.Name, "r ok")
			talkLines(t, a, "r rebind --confirm log-"+a.Name+" log-"+a.Name, "r ok")
			a.Want(200, "POST", "/mailbox/last", "") // known only after the bindings
		}
		agenttest.Converge(f.agents...)
		for _, a := range f.agents {
			a.Want(200, "POST", "/mailbox/last", "") // answered once the routes are on its disk
		}
		for round, end := 0, time.Now().Add(*faultsFor); round == 0 || time.Now().Before(end); round++ {
			f.round(round)
		}
		t.Logf("seed %d: %d faults, %d confirmed puts, %d confirmed acks", *faultsSeed, f.injected, f.puts, f.acks)
	})
}

type faults struct {
	t       *testing.T
	sandbox agenttest.Sandbox
	rng     *rand.Rand
	agents  []*agenttest.Agent
	disks   map[*agenttest.Agent]string

	injected, puts, acks int
}

// accounts is what one round's clients were told. A body is its producer, a space and a number.
type accounts struct {
	mu        sync.Mutex
	confirmed map[string]string // to the mailbox it was put to
	delivered map[string]bool
	acked     map[string]time.Time
	successes map[string]int // by protocol and verb
	broken    []string
}

func (f *faults) round(round int) {
	books := &accounts{confirmed: map[string]string{}, delivered: map[string]bool{}, acked: map[string]time.Time{}, successes: map[string]int{}}
	producing, stopProducers := context.WithCancel(f.t.Context())
	consuming, stopConsumers := context.WithCancel(f.t.Context())
	var producers, consumers sync.WaitGroup
	defer consumers.Wait()
	defer stopConsumers()
	for i, a := range f.agents {
		for j, p := range bench.Protocols {
			for k, kind := range []string{"log-", "work-"} {
				target := kind + f.agents[(i+j+k+round)%len(f.agents)].Name
				producers.Go(func() { books.produce(producing, a, p, target, fmt.Sprint(round, a.Name, p.Name, kind)) })
			}
			consumers.Go(func() { books.consume(consuming, a, p) })
		}
	}
	agenttest.Eventually(f.t, "every protocol has put and acked", func() bool {
		books.mu.Lock()
		defer books.mu.Unlock()
		return len(books.successes) == 2*len(bench.Protocols)
	})

	kinds := []func(a, other *agenttest.Agent){f.kill, f.kill, f.killBoth, f.pause, f.cut, f.isolate, f.fillToFloor, f.fillUp}
	for _, i := range f.rng.Perm(len(kinds)) {
		order := f.rng.Perm(len(f.agents))
		kinds[i](f.agents[order[0]], f.agents[order[1]])
		f.injected++
		f.linger(300 * time.Millisecond)
	}

	stopProducers()
	producers.Wait()
	drained(f.t, f.agents...)
	for _, a := range f.agents {
		agenttest.Eventually(f.t, "the work on "+a.Name+" is done", func() bool {
			s := a.Stats("work-" + a.Name)
			return s.Ready+s.Leased+s.Delayed == 0
		})
	}
	stopConsumers()
	consumers.Wait()
	f.audit(books, round)
}

// linger lets the load run for a random time. A long run sometimes waits until
// the agents have declared each other dead.
func (f *faults) linger(most time.Duration) {
	if *faultsFor > 0 && most > time.Second && f.rng.IntN(4) == 0 {
		most = 12 * time.Second
	}
	time.Sleep(time.Duration(f.rng.Int64N(int64(most))))
}

func (f *faults) kill(a, _ *agenttest.Agent) {
	a.Kill()
	f.linger(1500 * time.Millisecond)
	a.Start()
}

func (f *faults) killBoth(a, other *agenttest.Agent) {
	a.Kill()
	f.kill(other, nil)
	a.Start()
}

func (f *faults) pause(a, _ *agenttest.Agent) {
	a.Signal(syscall.SIGSTOP)
	f.linger(4 * time.Second)
	a.Signal(syscall.SIGCONT)
}

// cut is one-way, and ends with a crash, which loses whatever TCP would have sent again.
func (f *faults) cut(a, other *agenttest.Agent) {
	f.sandbox.Cut(a, other)
	f.linger(3 * time.Second)
	f.kill(a, nil)
	f.sandbox.Heal()
}

func (f *faults) isolate(a, _ *agenttest.Agent) {
	for _, other := range f.agents {
		if other != a {
			f.sandbox.Cut(a, other)
			f.sandbox.Cut(other, a)
		}
	}
	f.linger(4 * time.Second)
	f.sandbox.Heal()
}

func (f *faults) fillToFloor(a, _ *agenttest.Agent) { f.fill(a, faultFloor/2) }

// fillUp leaves no byte free. The agent may have to exit, and must come back whole.
func (f *faults) fillUp(a, _ *agenttest.Agent) {
	f.fill(a, 0)
	f.kill(a, nil)
}

func (f *faults) fill(a *agenttest.Agent, leave uint64) {
	var disk syscall.Statfs_t
	noError(f.t, syscall.Statfs(f.disks[a], &disk))
	path := filepath.Join(f.disks[a], "ballast")
	_ = os.WriteFile(path, make([]byte, disk.Bavail*uint64(disk.Bsize)-leave), 0o600) // the agent may take the last of it
	f.linger(2 * time.Second)
	noError(f.t, os.Remove(path))
}

func faultTarget(a *agenttest.Agent) bench.Target {
	return bench.Target{
		Endpoint:   agentapi.Endpoint{URL: a.URL(), Host: "127.0.0.1"},
		NativePort: a.NativePort, LinePort: a.LinePort, TaskFluxPort: a.TaskFluxPort,
	}
}

// reconnect runs use on one connection after another until ctx ends.
func reconnect(ctx context.Context, connect func() (bench.Conn, error), use func(bench.Conn) error) {
	for ; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		if conn, err := connect(); err == nil {
			for ctx.Err() == nil && use(conn) == nil {
			}
			conn.Close()
		}
	}
}

func (b *accounts) produce(ctx context.Context, a *agenttest.Agent, p bench.Protocol, target, producer string) {
	n := 0
	reconnect(ctx, func() (bench.Conn, error) {
		if p.Name == "line" {
			return dialPublisher(a, target)
		}
		return p.Connect(ctx, faultTarget(a), target, 1)
	}, func(conn bench.Conn) error {
		time.Sleep(10 * time.Millisecond)
		n++
		body := fmt.Sprint(producer, " ", n, strings.Repeat(" ", n%8/7*1500))
		// A put is never abandoned: it could then be stored after the round.
		if err := conn.Put(context.WithoutCancel(ctx), []byte(body)); err != nil {
			return err
		}
		b.mu.Lock()
		defer b.mu.Unlock()
		b.confirmed[body] = target
		b.successes[p.Name+" put"]++
		return nil
	})
}

// publisher puts over the line protocol without binding, which would declare the mailbox here.
type publisher struct {
	bench.Conn
	conn    net.Conn
	replies *bufio.Reader
	event   string
}

func dialPublisher(a *agenttest.Agent, event string) (bench.Conn, error) {
	conn, err := net.Dial("tcp", agenttest.Address(a.LinePort))
	return publisher{conn: conn, replies: bufio.NewReader(conn), event: event}, err
}

func (p publisher) Put(_ context.Context, body []byte) error {
	_, _ = fmt.Fprintf(p.conn, "%x publish --confirm %s %s\n", rand.Uint64(), p.event, body)
	if reply, err := p.replies.ReadString('\n'); !strings.HasSuffix(reply, " ok \n") {
		return fmt.Errorf("%q: %w", reply, err)
	}
	return nil
}

func (p publisher) Close() { _ = p.conn.Close() }

func (b *accounts) consume(ctx context.Context, a *agenttest.Agent, p bench.Protocol) {
	var asked time.Time // no later than the agent handed the message out
	reconnect(ctx, func() (bench.Conn, error) {
		asked = time.Now()
		return p.Connect(ctx, faultTarget(a), "work-"+a.Name, 4)
	}, func(conn bench.Conn) error {
		if p.Name != "line" { // which is sent messages ahead
			asked = time.Now()
		}
		m, err := conn.Take(ctx, time.Second)
		if m == nil {
			return err
		}
		body := string(m.Body)
		b.mu.Lock()
		b.delivered[body] = true
		if at, acked := b.acked[body]; acked && at.Before(asked) {
			b.broken = append(b.broken, fmt.Sprintf("%.30q came back over %s after its ack", body, p.Name))
		}
		b.mu.Unlock()
		if err := conn.Ack(ctx, m); err != nil {
			return err
		}
		b.mu.Lock()
		defer b.mu.Unlock()
		b.acked[body] = time.Now()
		b.successes[p.Name+" ack"]++
		return nil
	})
}

func (f *faults) audit(b *accounts, round int) {
	for _, a := range f.agents {
		last := map[string]int{}
		for _, body := range bodiesOf(a, "log-"+a.Name) {
			fields := strings.Fields(body)
			n, _ := strconv.Atoi(fields[1])
			target, confirmed := b.confirmed[body]
			if b.delivered[body] || confirmed && (n <= last[fields[0]] || target != "log-"+a.Name) {
				b.broken = append(b.broken, fmt.Sprintf("%.30q is on %s twice, out of order or astray", body, a.Name))
			}
			if b.delivered[body] = true; confirmed {
				last[fields[0]] = n
			}
		}
		a.Want(200, "POST", "/mailbox/log-"+a.Name+"/purge", "")
		comesToHold(f.t, a, ":undeliverable")
	}
	for body, target := range b.confirmed {
		if !b.delivered[body] {
			b.broken = append(b.broken, fmt.Sprintf("%.30q was confirmed for %s, and is lost", body, target))
		}
	}
	if len(b.broken) > 0 {
		f.t.Fatalf("round %d of seed %d broke %d promises:\n%s", round, *faultsSeed, len(b.broken), strings.Join(b.broken[:min(20, len(b.broken))], "\n"))
	}
	f.puts, f.acks = f.puts+len(b.confirmed), f.acks+len(b.acked)
}
