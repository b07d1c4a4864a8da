package leader

import (
	"slices"
	"testing"
)

// watchedGate is a gate that agent a has shut. It lists the requests that have passed.
type watchedGate struct {
	gates
	t      *testing.T
	served []string
}

func newWatchedGate(t *testing.T) *watchedGate {
	g := &watchedGate{t: t}
	g.shut("q", "a")
	t.Cleanup(g.drop)
	return g
}

func (g *watchedGate) send(request string) {
	g.pass(g.t.Context(), "q", func() { g.served = append(g.served, request) })
}

func (g *watchedGate) wantServed(requests ...string) {
	g.t.Helper()
	if !slices.Equal(g.served, requests) {
		g.t.Fatalf("served %v, want %v", g.served, requests)
	}
}

func TestARefusedConversionDoesNotOpenTheGateOfTheNext(t *testing.T) {
	g := newWatchedGate(t)
	g.send("first")
	g.beginOpening("q", "a")
	if !g.shut("q", "b") {
		t.Error("the second conversion did not get the gate")
	}
	g.serveWaiting("q")
	g.send("second")
	g.open("q", "a")
	g.wantServed()
	g.open("q", "b")
	g.send("third")
	g.wantServed("first", "second", "third")
}

func TestAGateKeepsTheOrderIfItIsShutAndOpenedWhileItServes(t *testing.T) {
	g := newWatchedGate(t)
	g.pass(t.Context(), "q", func() {
		g.shut("q", "b")
		g.send("second")
		g.open("q", "b")
	})
	g.send("first")
	g.open("q", "a")
	g.wantServed("first", "second")
}

func TestNoRequestPassesThoseThatWereDropped(t *testing.T) {
	g := newWatchedGate(t)
	g.send("first")
	g.drop()
	g.send("second")
	g.open("q", "a")
	g.wantServed()
}
