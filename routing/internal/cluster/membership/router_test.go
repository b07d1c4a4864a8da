package membership

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
	"github.com/lyra-mq/lyra/routing/internal/shared"
)

const patience = time.Minute

var quiet = slog.New(slog.DiscardHandler)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// recorder is a Handler that keeps the envelopes.
type recorder struct{ received []*wire.Envelope }

func (r *recorder) Receive(e *wire.Envelope) { r.received = append(r.received, e) }
func (*recorder) PeerChanged(Peer)           {}
func (*recorder) Tick()                      {}
func (*recorder) Summary() *wire.Update      { return &wire.Update{} }

// offline returns a Node without ports. The test stands in for its router actor.
func offline(t *testing.T, log *slog.Logger) (*Node, *recorder) {
	disk := must(store.Open(store.Options{Dir: t.TempDir()}))
	t.Cleanup(func() {
		if err := disk.Close(); err != nil {
			t.Error(err)
		}
	})
	n, r := must(New(Config{Key: []byte("a secret for the tests"), Store: disk, Shared: must(shared.Load(disk)), Log: log})), &recorder{}
	n.handler, n.transport = r, newTransport(log, n.warnings)
	n.transport.cancel() // so that it sends nothing
	return n, r
}

// Its last run had a clock that was far ahead, and the backup is from before that.
func TestARestoredAgentIsWelcomeThoughItsBootIsLower(t *testing.T) {
	last, restored := wire.Member{Identity: "other", Boot: 9}, wire.Member{Identity: "other", Boot: 5}
	n, _ := offline(t, quiet)
	n.running.set(restored, true)

	want := func(when string, run wire.Member, state State) {
		t.Helper()
		if p := n.Peer("other"); p.Member != run || p.State != state {
			t.Fatalf("%s: run %d is %s, want run %d %s", when, p.Boot, p.State, run.Boot, state)
		}
	}
	hear := func(run wire.Member) {
		n.receive(&wire.Envelope{From: run})
		n.peers.confirmBy["other"] = time.Now().Add(-time.Second)
	}

	hear(last)
	hear(restored)
	want("while the higher one runs", last, Alive)
	n.tick()
	want("without memberlist's word", last, Dead)
	hear(wire.Member{Identity: "other", Boot: 1})
	want("after a late word from a run that has ended", last, Dead)
	hear(restored)
	n.tick()
	want("in the end", restored, Alive)
}

func TestOnlyShipmentsAreTakenFromATwin(t *testing.T) {
	current, twin, ended := wire.Member{Identity: "other", Boot: 9}, wire.Member{Identity: "other", Boot: 5}, wire.Member{Identity: "other", Boot: 1}
	n, handler := offline(t, quiet)
	n.running.set(twin, true)
	n.memberChanged(current, true)

	n.receive(&wire.Envelope{From: twin, Update: &wire.Update{Leaving: true}})
	n.receive(&wire.Envelope{From: twin, Result: &wire.Result{}})
	n.receive(&wire.Envelope{From: ended, Shipment: &wire.Shipment{}})
	n.receive(&wire.Envelope{From: twin, Shipment: &wire.Shipment{}})
	if got := handler.received; len(got) != 1 || got[0].From != twin || got[0].Shipment == nil {
		t.Errorf("the handler got %+v", got)
	}
	l, _ := n.peers.linkTo(twin)
	if p := n.Peer("other"); p.Member != current || p.State != Alive || !n.peers.uses(l) {
		t.Errorf("the agent is %+v, and the twin's link is %q", p, l)
	}
	if n.memberChanged(twin, false); n.peers.uses(l) {
		t.Error("the twin's link outlives it")
	}
}

func TestUnreadableEnvelopesAreLoggedAtABoundedRate(t *testing.T) {
	var log strings.Builder
	n, _ := offline(t, slog.New(slog.NewTextHandler(&log, nil)))
	const rounds = 100
	for range rounds {
		if n.decode([]byte("junk")) != nil || n.decode(wire.Encode(&wire.Envelope{From: wire.Member{Name: "later"}})) != nil {
			t.Fatal("an envelope was passed on")
		}
	}
	for _, want := range []string{"cannot read", `does not know" from=later`} {
		if lines := strings.Count(log.String(), want); lines == 0 || lines > rounds/10 {
			t.Errorf("%d lines say %q", lines, want)
		}
	}
}
