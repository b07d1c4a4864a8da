package membership

import (
	"log/slog"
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
