package replication

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/cluster"
	"github.com/lyra-mq/lyra/routing/internal/handle"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

// testNet is agents in one process, with real stores, joined by loopback sockets that a test can cut.
type testNet struct {
	t            *testing.T
	replaceAfter time.Duration
	// disks has a file system for each agent that is not to use the real one, by name.
	disks map[string]vfs.FS

	mu     sync.Mutex
	agents map[string]*testAgent // by identity
	conns  map[net.Conn][2]*testAgent
}

type testAgent struct {
	*Node
	net      *testNet
	name     string
	dir      string
	store    *store.Store
	registry *actors.Registry
	finder   handle.Finder

	// These are guarded by the net's lock.
	accept  func(net.Conn)
	running bool
	cut     bool
	// secretive has its dials fail once it has a plan, so that no other agent hears of that.
	secretive bool
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newNet is for a test that takes seconds.
func newNet(t *testing.T) *testNet {
	if testing.Short() {
		t.Skip("this test takes too long for -short")
	}
	return newQuickNet(t)
}

func newQuickNet(t *testing.T) *testNet {
	t.Parallel()
	return &testNet{t: t, replaceAfter: time.Hour, agents: map[string]*testAgent{}, conns: map[net.Conn][2]*testAgent{}}
}

// startHolders starts agents, and names them as the holders.
func (n *testNet) startHolders(names ...string) (agents []*testAgent) {
	for _, name := range names {
		agents = append(agents, n.start(name, n.t.TempDir()))
	}
	check(n.t, agents[0].SetHolders(n.t.Context(), names, nil))
	agents[0].awaitHealthy()
	return agents
}

func (n *testNet) start(name, dir string) *testAgent {
	a := n.load(name, dir)
	check(n.t, a.Start(agentNetwork{a}))
	return a
}

// load returns an agent that has yet to be started.
func (n *testNet) load(name, dir string) *testAgent {
	log := slog.New(slog.DiscardHandler)
	if testing.Verbose() {
		log = slog.New(slog.NewTextHandler(os.Stderr, nil)).With("agent", name)
	}
	a := &testAgent{net: n, name: name, dir: dir, running: true}
	a.store = must(store.Open(store.Options{Dir: dir, FS: n.disks[name], Failed: func(err error) { n.t.Errorf("%s: %v", name, err) }}))
	a.registry = must(actors.Start(a.store, mailbox.DefaultLimits(), log))
	a.finder.Local = must(handle.LoadLocal(a.store, a.registry, 1000, handle.Events{
		Declared: func(handle.Mailbox) {}, Abandoned: func(handle.Mailbox) {}, Bound: func(string, topics.Filter, bool) {},
	}))
	a.Node = must(Load(Config{
		Name: name, Store: a.store, Registry: a.registry, Local: a.finder.Local, Limits: mailbox.DefaultLimits(), Log: log, ReplaceAfter: n.replaceAfter,
	}))
	a.finder.Elsewhere = a.Node
	n.mu.Lock()
	n.agents[a.store.Identity()] = a
	n.mu.Unlock()
	n.t.Cleanup(a.kill)
	return a
}

// stop is a clean stop.
func (a *testAgent) stop() {
	a.net.mu.Lock()
	running := a.running
	a.running = false
	a.net.mu.Unlock()
	if running {
		a.Close()
		a.registry.Close()
		check(a.net.t, a.store.Close())
	}
}

// kill stops the agent without a word to the others.
func (a *testAgent) kill() {
	a.setCut(true)
	a.stop()
}

func (a *testAgent) restart() *testAgent { return a.net.start(a.name, a.dir) }

func (a *testAgent) setCut(cut bool) {
	a.net.mu.Lock()
	defer a.net.mu.Unlock()
	a.cut = cut
	for conn, ends := range a.net.conns {
		if cut && slices.Contains(ends[:], a) {
			_ = conn.Close()
			delete(a.net.conns, conn)
		}
	}
}

type agentNetwork struct{ *testAgent }

func (a agentNetwork) Agents() (agents []cluster.Agent) {
	a.net.mu.Lock()
	defer a.net.mu.Unlock()
	for identity, other := range a.net.agents {
		state := cluster.Alive
		if !other.running || other.cut || a.cut {
			state = cluster.Dead
		}
		if other != a.testAgent {
			agents = append(agents, cluster.Agent{Identity: identity, Name: other.name, State: state, CanReplicate: true})
		}
	}
	return agents
}

func (a agentNetwork) Dial(_ context.Context, identity string) (net.Conn, error) {
	a.net.mu.Lock()
	defer a.net.mu.Unlock()
	other := a.net.agents[identity]
	if other == nil || other.accept == nil || other.cut || a.cut || a.secretive && a.plan.Load() != nil {
		return nil, net.ErrClosed
	}
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer func() { _ = listener.Close() }()
	conn := must(net.Dial("tcp", listener.Addr().String()))
	go other.accept(must(listener.Accept()))
	a.net.conns[conn] = [2]*testAgent{a.testAgent, other}
	return conn, nil
}

func (a agentNetwork) HandleStreams(accept func(net.Conn)) {
	a.net.mu.Lock()
	defer a.net.mu.Unlock()
	a.accept = accept
}

func (agentNetwork) HandOver(string) {}

func (agentNetwork) Lists(string, string, topics.Filter) bool { return false }

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !condition(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

func (a *testAgent) awaitHealthy() {
	a.net.t.Helper()
	defer func() {
		if a.net.t.Failed() {
			a.net.t.Logf("%s reports %+v", a.name, a.Report())
		}
	}()
	eventually(a.net.t, "all copies are there", func() bool { return a.Report().Healthy })
}

func (a *testAgent) declare(name string, settings mailbox.Settings) handle.Mailbox {
	a.net.t.Helper()
	settings.Replicated = true
	m, _, err := a.finder.Declare(a.net.t.Context(), name, settings, nil)
	check(a.net.t, err)
	return m
}

func (a *testAgent) mailbox(name string) handle.Mailbox {
	a.net.t.Helper()
	eventually(a.net.t, a.name+" knows "+name, func() bool { return a.finder.ByName(name) != nil })
	return a.finder.ByName(name)
}

// leaderOfJobs returns the agent that leads "jobs", and the others.
func leaderOfJobs(t *testing.T, agents []*testAgent) (*testAgent, []*testAgent) {
	t.Helper()
	stats, err := agents[0].mailbox("jobs").Stats(t.Context())
	check(t, err)
	i := slices.IndexFunc(agents, func(a *testAgent) bool { return a.name == stats.Copies.Leader })
	return agents[i], slices.Delete(slices.Clone(agents), i, i+1)
}

func message(body string) []*mailbox.Message { return []*mailbox.Message{{Body: []byte(body)}} }

func put(t *testing.T, m handle.Mailbox, bodies ...string) {
	t.Helper()
	var messages []*mailbox.Message
	for _, body := range bodies {
		messages = append(messages, message(body)...)
	}
	_, err := actors.Await(t.Context(), func(done func([]mailbox.ID, error)) { m.Put(actors.Put{Messages: messages}, done) })
	check(t, err)
}

func settle(t *testing.T, m handle.Mailbox, d mailbox.Delivery, verb mailbox.Verb) error {
	return actors.AwaitErr(t.Context(), func(done func(error)) { m.Settle(mailbox.Settlement{ID: d.ID, Verb: verb, Token: d.Token}, done) })
}

func takeOne(t *testing.T, m handle.Mailbox) mailbox.Delivery {
	t.Helper()
	deliveries, err := m.Take(t.Context(), actors.Take{Wait: time.Minute})
	if err != nil || len(deliveries) != 1 {
		t.Fatalf("a take gave %d messages, %v", len(deliveries), err)
	}
	return deliveries[0]
}

// contents returns every message of a mailbox, in order of arrival.
func contents(t *testing.T, m handle.Mailbox) (all []mailbox.Delivery) {
	t.Helper()
	for after := (mailbox.ID{}); ; after = all[len(all)-1].ID {
		some, err := m.Peek(t.Context(), after, 1000, nil)
		check(t, err)
		if len(some) == 0 {
			return all
		}
		all = append(all, some...)
	}
}

func wantBodies(t *testing.T, m handle.Mailbox, want ...string) {
	t.Helper()
	var got []string
	for _, d := range contents(t, m) {
		got = append(got, string(d.Body))
	}
	if !slices.Equal(got, want) {
		t.Fatalf("%s holds %d messages, %.200q; want %d, %.200q", m.Name(), len(got), got[:min(len(got), 20)], len(want), want[:min(len(want), 20)])
	}
}

func numbered(prefix string, n int) (bodies []string) {
	for i := range n {
		bodies = append(bodies, fmt.Sprint(prefix, i))
	}
	return bodies
}
