package faults

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
	"github.com/lyra-mq/lyra/cmd/internal/bench"
)

// flow is one way that messages take, with their history.
type flow struct {
	history
	// entry is the mailbox that they are put to. end is where they stay, unless they are acked.
	entry, end string
	// home has the entry, which is replicated if home is nil.
	home *agenttest.Agent
	// emptied says that the entry must be empty in the end.
	emptied bool
	// shared says that it has several consumers.
	shared bool
	// repeated says that its producers repeat their puts, with idempotency keys.
	repeated bool
	// limited says that its mailboxes at times refuse messages.
	limited atomic.Bool
	allow   allowances
}

// workload is the mailboxes and clients of a fault test. It is light, but for a burst at each fault.
type workload struct {
	t       *testing.T
	suffix  string // of its mailboxes' names
	flows   []*flow
	clients []*faultClient
	// producers must each get through while a majority is alive. So must some consumer.
	producers, consumers []*faultClient

	producing, consuming         context.Context
	stopProducers, stopConsumers context.CancelFunc
	produced, consumed           sync.WaitGroup

	mu sync.Mutex
	// bursting is closed while clients do not pause.
	bursting chan struct{}
	turn     int
}

func newWorkload(t *testing.T, number int) *workload {
	w := &workload{t: t, suffix: fmt.Sprint("-", number), turn: number, bursting: make(chan struct{})}
	w.producing, w.stopProducers = context.WithCancel(t.Context())
	w.consuming, w.stopConsumers = context.WithCancel(t.Context())
	return w
}

func (w *workload) pause(ctx context.Context) {
	w.mu.Lock()
	bursting := w.bursting
	w.mu.Unlock()
	select {
	case <-bursting:
		time.Sleep(time.Millisecond) // a client whose agent is down must not spin
	case <-time.After(rand.N(2 * clientPause)):
	case <-ctx.Done():
	}
}

// burst calls a function while every client is busy, so that a fault meets requests at all stages.
func (w *workload) burst(during func()) {
	w.mu.Lock()
	close(w.bursting)
	w.mu.Unlock()
	time.Sleep(rand.N(20 * time.Millisecond))
	w.mu.Lock()
	w.bursting = make(chan struct{})
	w.mu.Unlock()
	during()
}

// next returns each of some agents in turn.
func (w *workload) next(agents []*agenttest.Agent) *agenttest.Agent {
	w.turn++
	return agents[w.turn%len(agents)]
}

func (w *workload) newClient(f *flow, a *agenttest.Agent, kind string) *faultClient {
	c := &faultClient{load: w, flow: f, agent: a, name: f.entry + " " + kind + "@" + a.Name}
	w.clients = append(w.clients, c)
	return c
}

func (w *workload) addProducer(f *flow, a *agenttest.Agent, kind string, run func(context.Context, *faultClient)) {
	c := w.newClient(f, a, kind)
	w.producers = append(w.producers, c)
	w.produced.Go(func() { run(w.producing, c) })
}

// addProducers starts one for each protocol.
func (w *workload) addProducers(f *flow, through []*agenttest.Agent) {
	for _, p := range bench.Protocols {
		if a := w.next(through); !a.Release || p.Name != sqsProtocol { // which the last release lacks
			w.addProducer(f, a, p.Name, func(ctx context.Context, c *faultClient) { c.produce(ctx, p) })
		}
	}
}

// expectRepeats has the entry remember its idempotency keys for longer than any fault lasts.
func (f *flow) expectRepeats(through []*agenttest.Agent) {
	f.repeated = true
	f.reader(through).Want(200, "PATCH", "/mailbox/"+f.entry, `{"idempotency_window":"1h"}`)
}

func (w *workload) addKeyedProducer(f *flow, through []*agenttest.Agent) {
	a, other := w.next(through), w.next(through)
	f.expectRepeats(through)
	w.addProducer(f, a, "keyed", func(ctx context.Context, c *faultClient) { c.produceKeyed(ctx, other) })
}

func (w *workload) addConsumer(f *flow, a *agenttest.Agent, kind string, run func(context.Context, *faultClient)) {
	f.emptied = true
	c := w.newClient(f, a, kind+" consumer")
	w.consumers = append(w.consumers, c)
	w.consumed.Go(func() { run(w.consuming, c) })
}

func (w *workload) addConsumers(f *flow, through []*agenttest.Agent, protocols ...bench.Protocol) {
	f.shared = len(protocols) > 1
	for _, p := range protocols {
		w.addConsumer(f, w.next(through), p.Name, func(ctx context.Context, c *faultClient) { c.consume(ctx, p) })
	}
}

// declare makes a mailbox, on its home or else a replicated one, and binds it to the event of its name.
func (w *workload) declare(kind string, home *agenttest.Agent, through []*agenttest.Agent, settings string) *flow {
	return w.declareNamed(kind+w.suffix, home, through, settings)
}

func (w *workload) declareNamed(name string, home *agenttest.Agent, through []*agenttest.Agent, settings string) *flow {
	f := &flow{entry: name, end: name, home: home}
	a := home
	if home == nil {
		a, settings = through[0], settings+`"replicated":true,`
	}
	a.Want(200, "POST", "/mailbox/"+f.entry, `{`+settings+`"lease":"2s"}`)
	a.TalkLines("r rebind --confirm "+f.entry+" "+f.entry, "r ok")
	for _, other := range through {
		w.awaitBinding(other, a, f.entry)
	}
	a.Want(200, "POST", "/mailbox/"+f.entry+"/purge", "")
	w.flows = append(w.flows, f)
	return f
}

// awaitBinding publishes through an agent until that reaches a mailbox, and has it sync what it knows.
// A publish does not wait for news of a binding, and one that reaches nobody is confirmed.
func (w *workload) awaitBinding(a, reader *agenttest.Agent, name string) {
	conn, err := dialPublisher(a, name)
	noError(w.t, err)
	defer conn.Close()
	probe := "probe from " + a.Name
	agenttest.Eventually(w.t, a.Name+" knows the binding of "+name, func() bool {
		noError(w.t, conn.Put(w.t.Context(), []byte(probe)))
		agenttest.Drained(a)
		return slices.Contains(reader.Bodies(name), probe)
	})
	a.Want(200, "POST", "/mailbox/:default", "")
}

// addLog starts a flow that nobody takes from, so that its mailbox shows every loss, double and change of order.
func (w *workload) addLog(kind string, home *agenttest.Agent, through []*agenttest.Agent) *flow {
	f := w.declare(kind, home, through, "")
	w.addProducers(f, through)
	return f
}

// addWork starts a flow that every protocol puts to and takes from.
func (w *workload) addWork(kind string, home *agenttest.Agent, through []*agenttest.Agent) *flow {
	f := w.addLog(kind, home, through)
	if home != nil {
		through = []*agenttest.Agent{home}
	}
	w.addConsumers(f, through, bench.Protocols...)
	return f
}

// addQueues starts a log and a work flow, with idempotency keys and groups.
func (w *workload) addQueues(prefix string, home *agenttest.Agent, through []*agenttest.Agent) (work *flow) {
	log, work := w.addLog(prefix+"log", home, through), w.addWork(prefix+"work", home, through)
	for _, f := range []*flow{log, work} {
		w.addKeyedProducer(f, through)
		w.addProducer(f, w.next(through), "group", func(ctx context.Context, c *faultClient) { c.produceGroup(ctx) })
	}
	return work
}

// addSQS starts a flow with one consumer, whose deletes can therefore be held to their word.
func (w *workload) addSQS(through []*agenttest.Agent) {
	f := w.declare("sqs", nil, through, "")
	w.addProducer(f, w.next(through), sqsProtocol, func(ctx context.Context, c *faultClient) { c.produce(ctx, sqsClient()) })
	w.addProducer(f, w.next(through), "group", func(ctx context.Context, c *faultClient) { c.produceGroup(ctx) })
	w.addConsumers(f, through, sqsClient())
}

// addMoving starts a flow whose messages move on from a replicated mailbox to one that nobody takes from.
func (w *workload) addMoving(kind string, through []*agenttest.Agent, settings string) *flow {
	f := w.declare(kind, nil, through, settings)
	f.end, f.emptied, f.allow.newIDs = kind+"-end"+w.suffix, true, true
	w.addKeyedProducer(f, through)
	return f
}

// addDeadLetters starts a flow that goes round between a replicated mailbox and its dead-letter mailbox.
func (w *workload) addDeadLetters(kind string, through []*agenttest.Agent) *flow {
	dead := kind + "-end" + w.suffix
	through[0].Want(200, "POST", "/mailbox/"+dead, `{"replicated":true}`)
	f := w.addMoving(kind, through, `"max_deliveries":1,"dead_letter":"`+dead+`",`)
	f.allow.disorder = true
	w.addProducer(f, w.next(through), "redrive", func(ctx context.Context, c *faultClient) { c.redrive(ctx) })
	c := w.newClient(f, w.next(through), "reject")
	w.consumed.Go(func() { c.reject(w.consuming) })
	return f
}

// addExchange starts a flow through an exchange, from a replicated mailbox to another.
func (w *workload) addExchange(through []*agenttest.Agent) *flow {
	f := w.addMoving("exchange", through, "")
	through[0].Want(200, "POST", "/mailbox/"+f.end, `{"replicated":true}`)
	through[0].Want(201, "PUT", "/x/"+f.entry, fmt.Sprintf(`{"src":{"queue":%q},"dst":[{"queue":%q}]}`, f.entry, f.end))
	return f
}

// awaitProgress waits until every producer and some consumer has got a new request through, except at some agents.
func (w *workload) awaitProgress(except ...*agenttest.Agent) {
	w.t.Helper()
	since := time.Now()
	for _, c := range w.producers {
		if !slices.Contains(except, c.agent) {
			agenttest.Eventually(w.t, c.name+" gets through", func() bool { return c.succeededSince(since) })
		}
	}
	agenttest.Eventually(w.t, "a consumer gets through", func() bool {
		return len(w.consumers) == 0 || slices.ContainsFunc(w.consumers, func(c *faultClient) bool { return c.succeededSince(since) })
	})
}

// awaitEveryClient waits until each producer and each consumer has got through once.
func (w *workload) awaitEveryClient() {
	w.t.Helper()
	for _, c := range slices.Concat(w.producers, w.consumers) {
		agenttest.Eventually(w.t, c.name+" gets through", func() bool { return c.succeededSince(time.Time{}) })
	}
}

// settle stops the producers, lets the rest finish their work, and stops them too. All agents must be running.
func (w *workload) settle(agents []*agenttest.Agent) {
	w.t.Helper()
	w.stopProducers()
	w.produced.Wait()
	for _, f := range w.flows {
		if f.limited.Load() {
			f.liftLimits(f.reader(agents))
		}
	}
	agenttest.Drained(agents...)
	for _, f := range w.flows {
		if reader := f.reader(agents); f.emptied {
			agenttest.Eventually(w.t, f.entry+" is empty", func() bool { s := reader.Stats(f.entry); return s.Ready+s.Leased+s.Delayed == 0 })
		}
	}
	for _, f := range w.flows {
		// A message on its way between two logs is in neither mailbox. If it never arrives, the audit says so.
		for end := time.Now().Add(agenttest.Patience / 2); f.end != f.entry && time.Now().Before(end) && len(f.verdict(agents)) > 0; {
			time.Sleep(100 * time.Millisecond)
		}
	}
	w.stop()
}

func (w *workload) stop() {
	w.stopProducers()
	w.stopConsumers()
	w.produced.Wait()
	w.consumed.Wait()
}

func (f *flow) reader(agents []*agenttest.Agent) *agenttest.Agent {
	if f.home != nil {
		return f.home
	}
	return agents[0]
}

func (f *flow) verdict(agents []*agenttest.Agent) verdict {
	return f.check(f.reader(agents).Messages(f.end), f.allow)
}

// audit fails the test if a promise is broken, or a request has failed without an excuse.
func (w *workload) audit(agents []*agenttest.Agent, excused func(*agenttest.Agent, interval) bool) {
	w.t.Helper()
	var broken []string
	for _, f := range w.flows {
		broken = append(broken, f.verdict(agents)...)
	}
	for _, c := range w.clients {
		for _, f := range c.failures {
			if errors.Is(f.err, errHung) || !excused(c.agent, f.interval) {
				broken = append(broken, fmt.Sprintf("%s failed at %s: %v", c.name, clockTime(f.ended), f.err))
			}
		}
	}
	if len(broken) > 0 {
		w.t.Fatalf("%d promises are broken:\n%s", len(broken), strings.Join(broken[:min(30, len(broken))], "\n"))
	}
}

// remove deletes the workload's mailboxes and exchanges.
func (w *workload) remove(agents []*agenttest.Agent) {
	for _, f := range w.flows {
		if reply, err := agents[0].Try("DELETE", "/x/"+f.entry, ""); err != nil || reply.Status/100 == 5 {
			w.t.Fatal(reply, err)
		}
		f.reader(agents).Want(200, "DELETE", "/mailbox/"+f.entry, "")
		f.reader(agents).Want(200, "DELETE", "/mailbox/"+f.end, "")
	}
}
