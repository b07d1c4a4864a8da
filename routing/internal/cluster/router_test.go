package cluster

import (
	"io"
	"testing"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/lyra-mq/lyra/routing/internal/shared"
)

// Its last run had a clock that was far ahead, and the backup is from before that.
func TestARestoredAgentIsWelcomeThoughItsBootIsLower(t *testing.T) {
	last, restored := card{Identity: "other", Boot: 9}, card{Identity: "other", Boot: 5}
	r := &router{Cluster: unplugged(t)}
	r.Log, r.Shared, r.transport = quiet, must(shared.Load(r.Store)), newTransport(newNag(quiet))
	r.transport.cancel() // so that it sends nothing

	// A list of one is a list that has the restored run.
	config := memberlist.DefaultLocalConfig()
	config.Name, config.LogOutput, config.Transport = memberName(restored), io.Discard, new(memberlist.MockNetwork).NewTransport("other")
	r.members = must(memberlist.Create(config))
	defer func() { _ = r.members.Shutdown() }()

	p := r.directory.peers["other"]
	want := func(when string, who card, state State) {
		t.Helper()
		if p.card != who || p.state != state {
			t.Fatalf("%s: run %d is %s, want run %d %s", when, p.Boot, p.state, who.Boot, state)
		}
	}
	hear := func(who card) {
		(&envelope{From: who}).happen(r)
		p.vouchedBy = time.Now().Add(-time.Second)
	}

	hear(last)
	hear(restored)
	want("while the higher one runs", last, Alive)
	tick{}.happen(r)
	want("without memberlist's word", last, Dead)
	hear(card{Identity: "other", Boot: 1})
	want("after a late word from a run that has ended", last, Dead)
	hear(restored)
	tick{}.happen(r)
	want("in the end", restored, Alive)
}
