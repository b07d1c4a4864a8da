package routing

import (
	"errors"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

const (
	exchangePatience = 30 * time.Second
	hopsHeader       = "x-hop-count"
)

// exchangeRig is an agent with an administrator's session.
type exchangeRig struct {
	*Session
	t      *testing.T
	config Config
	dir    string
}

func newExchangeRig(t *testing.T, config Config) *exchangeRig {
	t.Parallel()
	return startExchangeRig(t, config)
}

func startExchangeRig(t *testing.T, config Config) *exchangeRig {
	g := &exchangeRig{t: t, config: config, dir: t.TempDir()}
	g.start()
	t.Cleanup(g.stop)
	return g
}

func (g *exchangeRig) ok(err error) {
	if g.t.Helper(); err != nil {
		g.t.Fatal(err)
	}
}

func (g *exchangeRig) start() {
	st, err := store.Open(store.Options{Dir: g.dir})
	g.ok(err)
	g.config.Store = st
	router, err := Start(g.config)
	g.ok(err)
	g.Session, err = router.Open(g.t.Context(), Login{})
	g.ok(err)
}

func (g *exchangeRig) stop() {
	g.router.Close()
	g.ok(g.config.Store.Close())
}

func (g *exchangeRig) restart() {
	g.stop()
	g.start()
}

func queueNamed(name string) Queue {
	if namespace, rest, ok := strings.Cut(name, "/"); ok {
		return Queue{namespace, rest}
	}
	return Queue{DefaultNamespace, name}
}

func exchangeFrom(source string, destinations ...string) Exchange {
	x := Exchange{Source: queueNamed(source)}
	for _, text := range destinations {
		name, selector, _ := strings.Cut(text, " if ")
		x.Destinations = append(x.Destinations, Route{queueNamed(name), selector})
	}
	return x
}

func (g *exchangeRig) create(id string, x Exchange) { g.ok(g.CreateExchange(g.t.Context(), id, x)) }

func (g *exchangeRig) declare(name string, settings mailbox.Settings) {
	_, err := g.Declare(g.t.Context(), name, settings)
	g.ok(err)
}

// fill puts the numbers from 0 to n-1.
func (g *exchangeRig) fill(name string, n int) (bodies []string) {
	var messages []*mailbox.Message
	for i := range n {
		bodies = append(bodies, strconv.Itoa(i))
		messages = append(messages, &mailbox.Message{Body: []byte(bodies[i]), ContentType: "application/json"})
	}
	_, err := g.Put(g.t.Context(), Put{Mailbox: name, Messages: messages, Create: true})
	g.ok(err)
	return bodies
}

func (g *exchangeRig) pop(name string) mailbox.Delivery {
	g.t.Helper()
	got, err := g.Take(g.t.Context(), Take{Mailbox: name, Wait: exchangePatience, Create: !mailbox.IsSystem(name)})
	if len(got) == 0 {
		g.t.Fatalf("nothing came to %s: %v", name, err)
	}
	g.ok(g.Settle(g.t.Context(), mailbox.Settlement{ID: got[0].ID}))
	return got[0]
}

func (g *exchangeRig) expect(name string, bodies ...string) {
	g.t.Helper()
	for _, want := range bodies {
		if got := string(g.pop(name).Body); got != want {
			g.t.Fatalf("%s gave %q, want %q", name, got, want)
		}
	}
}

func (g *exchangeRig) until(what string, holds func() bool) {
	g.t.Helper()
	for deadline := time.Now().Add(exchangePatience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			g.t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (g *exchangeRig) holds(name string, ready, leased int) {
	g.t.Helper()
	g.until(name+" has "+strconv.Itoa(ready)+" ready and "+strconv.Itoa(leased)+" leased", func() bool {
		stats, _ := g.Stats(name)
		return stats.Ready == ready && stats.Leased == leased
	})
}

func (g *exchangeRig) status(id string) ExchangeStatus {
	status, err := g.Exchange(id)
	g.ok(err)
	return status
}

func TestExchangeChangesOnlyItsOwnCopy(t *testing.T) {
	g := newExchangeRig(t, Config{})
	g.create("x", exchangeFrom("in", "changed if env => { env.msg.payload++; env.msg.hdrs = {}; return {tries: 2} }", "plain", "late if env => ({delay: 600})"))
	m := &mailbox.Message{Body: []byte(" 41"), ContentType: "application/json", Key: 5, Tries: 9, ReplyTo: "me", Headers: mailbox.Headers{}.With(hopsHeader, "3")}
	_, err := g.Put(t.Context(), Put{Mailbox: "in", Messages: []*mailbox.Message{m}})
	g.ok(err)
	if d := g.pop("changed"); string(d.Body) != "42" || d.Tries != 2 || d.Headers.Get(hopsHeader) != "4" {
		t.Errorf("changed got %+v", d.Message)
	}
	if d := g.pop("plain"); string(d.Body) != " 41" || d.Tries != 0 || d.Key != 5 || d.ReplyTo != "me" || d.Headers.Get(hopsHeader) != "4" {
		t.Errorf("plain got %+v", d.Message)
	}
	g.holds("in", 0, 0)
	if stats, _ := g.Stats("late"); stats.Delayed != 1 {
		t.Errorf("late has %+v", stats.Counts)
	}
}

func TestExchangeWaitsForAFullDestinationInOrder(t *testing.T) {
	g := newExchangeRig(t, Config{})
	g.declare("narrow", mailbox.Settings{MaxMessages: new(int64(3))})
	bodies := g.fill("in", 20)
	g.create("x", exchangeFrom("in", "wide", "narrow"))
	g.holds("narrow", 3, 0)
	g.holds("in", 0, 17)

	// A stop gives the messages back, and a start makes no second copies.
	g.ok(g.StopExchange(t.Context(), "x", true))
	g.holds("in", 17, 0)
	g.ok(g.StopExchange(t.Context(), "x", false))
	g.expect("narrow", bodies...)
	g.holds("in", 0, 0)
	g.expect("wide", bodies...)
	g.holds("wide", 0, 0)
}

func TestExchangeHonoursParallelAndWindow(t *testing.T) {
	g := newExchangeRig(t, Config{})
	g.declare("out", mailbox.Settings{MaxMessages: new(int64(0))})
	x := exchangeFrom("in", "out if env => ({tries: env.state.n = (env.state.n ?? 0) + 1})")
	x.Options = ExchangeOptions{Parallel: 3, Window: 11}
	g.create("x", x)
	g.until("three loops wait", func() bool { stats, _ := g.Stats("in"); return stats.Waiters == 3 })
	g.fill("in", 50)
	g.holds("in", 39, 11)
	g.until("the status shows the leases", func() bool { return len(g.status("x").Leased) == 11 })

	g.ok(g.Configure(t.Context(), "out", func(s *mailbox.Settings) error { s.MaxMessages = nil; return nil }))
	counts := map[uint32]bool{}
	for range 50 {
		counts[g.pop("out").Tries] = true
	}
	if len(counts) != 50 {
		t.Errorf("the loops do not share env.state: %v", counts)
	}
}

func TestExchangeKeepsWhatADestinationCanNeverTake(t *testing.T) {
	g := newExchangeRig(t, Config{})
	g.declare("small", mailbox.Settings{MaxBodyBytes: new(int64(1))})
	bodies := g.fill("in", 11)
	g.create("x", exchangeFrom("in", "small"))
	g.expect("small", bodies[:10]...)
	if d := g.pop(mailbox.Undeliverable); string(d.Body) != "10" || d.Headers.Get(mailbox.OriginHeader) != "small" {
		t.Errorf("got %+v", d.Message)
	}
	g.holds("in", 0, 0)

	// Here the copy's only twin is the message that the exchange is about to ack.
	g.declare("unique", mailbox.Settings{Dedup: true})
	g.create("self", exchangeFrom("unique", "unique"))
	g.expect(mailbox.Undeliverable, g.fill("unique", 1)...)
}

func TestExchangeCountsABadVerdictAsNo(t *testing.T) {
	limits := mailbox.DefaultLimits()
	limits.MessageBytes = 10
	g := newExchangeRig(t, Config{Limits: limits})
	g.create("x", exchangeFrom("ns/in", "a if env => ({delay: 'soon'})", "b if env => env.msg.payload = 'x'.repeat(11)"))
	g.expect("ns/"+noRoute, g.fill("ns/in", 1)...)
	if status := g.status("x"); status.SelectorFailures != 2 || !strings.Contains(status.LastError, "b: too large") {
		t.Errorf("got %+v", status)
	}
}

func TestExchangeWithAnEndlessSelectorHoldsUpNothingElse(t *testing.T) {
	g := newExchangeRig(t, Config{})
	const backlog = 5000 // over eight minutes of selector
	g.fill("stuck", backlog)
	g.create("endless", exchangeFrom("stuck", "never if env => { for (;;); }"))
	g.create("throws", exchangeFrom("in", "never if env => env.no.such", "out"))
	g.expect(noRoute, "0")
	g.expect("out", g.fill("in", 20)...)

	g.ok(g.DeleteExchange(t.Context(), "endless"))
	g.until("every message is back or has gone on", func() bool {
		stuck, _ := g.Stats("stuck")
		unrouted, _ := g.Stats(noRoute)
		return stuck.Leased == 0 && stuck.Ready+unrouted.Ready == backlog-1
	})
	g.holds("never", 0, 0)
}

func TestExchangeOutlivesItsMailboxes(t *testing.T) {
	g := newExchangeRig(t, Config{})
	g.create("x", exchangeFrom("in", "out"))
	for range 2 {
		g.expect("out", g.fill("in", 2)...)
		g.ok(g.Abandon(t.Context(), "in", actors.KeepReferrers))
		g.ok(g.Abandon(t.Context(), "out", actors.KeepReferrers))
	}
}

// exchangePanicker is a log that panics at the first warning of a selector.
type exchangePanicker struct{ done atomic.Bool }

func (p *exchangePanicker) Write(line []byte) (int, error) {
	if strings.Contains(string(line), "a selector failed") && !p.done.Swap(true) {
		panic("on purpose")
	}
	return len(line), nil
}

func TestExchangeRestartsAfterAPanic(t *testing.T) {
	log := new(exchangePanicker)
	g := newExchangeRig(t, Config{Log: slog.New(slog.NewTextHandler(log, nil))})
	g.create("x", exchangeFrom("in", "out", "never if env => env.no.such"))
	g.expect("out", g.fill("in", 3)...)
	if !log.done.Load() {
		t.Error("nothing panicked")
	}
}

func TestExchangeAndItsStopSurviveARestart(t *testing.T) {
	g := newExchangeRig(t, Config{})
	x := exchangeFrom("in", "out")
	g.ok(g.router.DefineExchange(t.Context(), "x", x))
	g.create("deleted", x)
	g.ok(g.DeleteExchange(t.Context(), "deleted"))
	g.ok(g.StopExchange(t.Context(), "x", true))
	bodies := g.fill("in", 2)
	before := g.router.shared.Digest()

	g.restart()
	g.ok(g.router.DefineExchange(t.Context(), "x", x))
	if g.router.shared.Digest() != before {
		t.Error("an unchanged definition was written again")
	}
	g.ok(g.router.DefineExchange(t.Context(), "x", exchangeFrom("in", "other")))
	if all := g.Exchanges(); len(all) != 1 || !all[0].Stopped {
		t.Fatalf("got %+v", all)
	}
	g.ok(g.StopExchange(t.Context(), "x", false))
	g.expect("other", bodies...)
	g.restart()
	g.expect("other", g.fill("in", 1)...)
}

func TestExchangeStoppedAndStartedUnderLoadMovesEachMessageOnce(t *testing.T) {
	g := newExchangeRig(t, Config{})
	x := exchangeFrom("in", "a", "b if env => true")
	x.Options.Window = 7
	bodies := g.fill("in", 300)
	g.create("x", x)
	for i := range 20 {
		g.ok(g.StopExchange(t.Context(), "x", i%2 == 0))
		if i%5 == 0 {
			g.restart()
		}
	}
	g.holds("in", 0, 0)
	for _, name := range []string{"a", "b"} {
		all, err := g.Peek(t.Context(), name, mailbox.ID{}, 1000)
		if !slices.EqualFunc(all, bodies, func(d mailbox.Delivery, body string) bool { return string(d.Body) == body }) {
			t.Errorf("%s has %d messages, or has them out of order: %v", name, len(all), err)
		}
	}
}

func TestExchangeFollowsChangesFromAnotherAgent(t *testing.T) {
	here, there := newExchangeRig(t, Config{}), startExchangeRig(t, Config{})
	hear := func() { here.ok(here.router.shared.Merge(there.router.shared.Entries())) }
	x := exchangeFrom("in", "out")
	there.create("x", x)
	hear()
	here.expect("out", here.fill("in", 1)...)

	there.ok(there.StopExchange(t.Context(), "x", true))
	newcomer := startExchangeRig(t, Config{})
	newcomer.ok(newcomer.router.DefineExchange(t.Context(), "x", x))
	there.ok(there.router.shared.Merge(newcomer.router.shared.Entries()))
	if hear(); !here.status("x").Stopped {
		t.Error("a new agent's file undid the stop")
	}

	there.ok(there.DeleteExchange(t.Context(), "x"))
	hear()
	if _, err := here.Exchange("x"); !errors.Is(err, mailbox.ErrNotFound) {
		t.Errorf("after the deletion: %v", err)
	}
}

func TestExchangeStopsAMessageAtTheConfiguredHopLimit(t *testing.T) {
	g := newExchangeRig(t, Config{MaxHops: 3})
	g.create("x", exchangeFrom("in", "in"))
	g.fill("in", 1)
	if hops := g.pop(tooManyHops).Headers.Get(hopsHeader); hops != "3" {
		t.Errorf("it made %s hops", hops)
	}
}
