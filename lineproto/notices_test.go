package lineproto_test

import (
	"testing"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// command changes the bindings of q, as Vega does.
func (a *agent) command(name string, topics ...string) {
	put := routing.Put{Mailbox: name}
	for _, topic := range topics {
		put.Messages = append(put.Messages, &mailbox.Message{ReplyTo: "q", CorrelationID: topic})
	}
	must(a.session().Put(a.t.Context(), put))
}

// A client that missed them would undo the changes at its next reconnect.
func TestChangesThroughOtherProtocolsSendUpdates(t *testing.T) {
	a := agent{}.start(t)
	first, second := a.dial(), a.dial()
	first.do("c", "consume", "q e")
	second.do("d", "consume", "q --manual-ack")
	keepFor := func(d time.Duration) {
		check(t, a.session().Configure(t.Context(), "q", func(s *mailbox.Settings) error { s.DeleteWhenUnused = &d; return nil }))
	}
	want := func(update string) {
		t.Helper()
		first.want("c ok --update " + update)
		second.want("d ok --update " + update + " --manual-ack")
	}

	a.command(":subscribe", "f", "g")
	want("q e f g")
	a.command(":unsubscribe", "e", "g")
	want("q f")
	keepFor(time.Hour)
	want("q f --delete-queue-when-unused=3600.0")

	keepFor(time.Hour)
	a.command(":subscribe", "f")
	a.command(":subscribe", "g/#")
	first.wantQuiet()
}

func TestTopicCannotPassForAFlag(t *testing.T) {
	a := agent{}.start(t)
	c := a.dial()
	c.do("r", "rebind", "q e")
	a.command(":subscribe", "--delete-queue-when-unused")
	c.send("c consume q --add f")
	c.want("c ok --update q e f")
}
