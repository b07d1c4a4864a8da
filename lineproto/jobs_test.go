package lineproto_test

import (
	"log/slog"
	"strings"
	"sync"
	"testing"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

func TestAGroupIsDeliveredInOrderAndOneAtATime(t *testing.T) {
	a := agent{}.start(t)
	put := routing.Put{Mailbox: "q", Create: true}
	for _, label := range []string{"a1", "a2", "a3", "b1"} {
		put.Messages = append(put.Messages, &mailbox.Message{Label: label, Group: label[:1], Body: []byte("x")})
	}
	must(a.session().Put(t.Context(), put))
	c := a.dial()
	c.do("c", "consume", "q --manual-ack")
	c.want("c ok a1 event=q x", "c ok b1 event=q x")
	c.wantQuiet()
	c.send("r reject c a1")
	c.want("c ok a1 event=q,retry=1 x")
	c.wantQuiet()

	automatic := a.dial()
	automatic.do("c", "consume", "q")
	automatic.wantQuiet()
	c.kill()
	automatic.want("c ok a1 event=q,retry=2 x", "c ok b1 event=q,retry=1 x", "c ok a2 event=q x", "c ok a3 event=q x")
}

func TestAStaleAckSparesALaterLeaseOfTheSameNumber(t *testing.T) {
	for kind, answer := range map[string]string{"local": "a ok ", "replicated": "a error lease-ended-HEX"} {
		t.Run(kind, func(t *testing.T) {
			a := agent{}.start(t)
			c, other := a.dial(), a.session()
			if kind == "replicated" {
				check(t, other.SetReplicas(t.Context(), []string{"a"}, []string{"q"}))
			}
			c.do("c", "consume", "q e --manual-ack")
			c.send("m publish e x")
			c.want("c ok m event=e x")
			second := a.dial()
			second.do("c", "consume", "q --manual-ack")
			id := must(other.Peek(t.Context(), "q", mailbox.ID{}, 1))[0].ID
			for _, next := range []*client{c, second} { // They take turns.
				check(t, other.Settle(t.Context(), mailbox.Settlement{ID: id, Verb: mailbox.Return}))
				next.want("c ok m event=e x")
			}
			c.send("a ack --confirm c m")
			if c.want(answer); a.counts("q").Leased != 1 {
				t.Errorf("got %+v", a.counts("q"))
			}
			second.do("a", "ack", "c m")
		})
	}
}

func TestAConsumerThatDiesOfOneMessageMakesOneDeadLetter(t *testing.T) {
	a := agent{}.start(t)
	must(a.session().Declare(t.Context(), "dead", mailbox.Settings{}))
	must(a.session().Declare(t.Context(), "q", mailbox.Settings{MaxDeliveries: 3, DeadLetter: "dead"}))
	producer := a.dial()
	producer.do("r", "rebind", "q e")
	producer.fill(501, "x")
	for range 3 {
		c := a.dial()
		c.do("c", "consume", "q --manual-ack")
		if line := c.line(); !strings.HasPrefix(line, "c ok m0 ") {
			t.Fatalf("got %q", line)
		}
		c.kill()
		eventually(t, "its messages are back", func() bool { return a.counts("q").Leased == 0 && a.counts("q").Waiters == 0 })
	}
	c := a.dial()
	c.do("c", "consume", "q")
	for range 500 {
		c.line()
	}
	eventually(t, "there is one dead letter", func() bool { return a.counts("dead").Ready == 1 })
}

func TestAWorkerConsumesAndManagesNothing(t *testing.T) {
	a := agent{users: []access.User{users[0], {Name: "worker", Password: "secret", Consume: []string{"q"}}}}.start(t)
	root, worker := a.dial(), a.dial()
	root.do("a", "auth", "root two words")
	root.send("c consume q e --delete-queue-when-unused=3600")
	root.want("c ok --update q e --delete-queue-when-unused=3600.0")
	root.do("d", "delete_consumer", "c")
	worker.do("a", "auth", "worker secret")
	for _, request := range []string{
		"consume q f", "consume q --add f", "consume q --delete-queue-when-unused", "consume other", "rebind q", "delete_queue q", "publish e x",
	} {
		worker.send("r %s", request)
		worker.want("r error forbidden-HEX")
	}

	worker.do("c", "consume", "q e --delete-queue-when-unused=3600.0")
	worker.send("c consume --confirm q --add e --manual-ack")
	worker.want("c ok --update q e --delete-queue-when-unused=3600.0 --manual-ack", "c ok ")
	worker.wantQuiet()
	root.do("m", "publish", "e x")
	worker.want("c ok m event=e x")
	worker.send("r reject c m")
	worker.want("c ok m event=e,retry=1 x")
	worker.do("r", "ack", "c m")
	root.send("v _eval sum(len(ms) for ms in state.messages_by_consumer_ids.itervalues())")
	root.want("v ok 0")
}

type lockedText struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *lockedText) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func TestAFloodOfRefusalsIsNotLoggedLineByLine(t *testing.T) {
	var log lockedText
	c := agent{log: slog.New(slog.NewTextHandler(&log, nil))}.start(t).dial()
	const flood = 1000
	c.write(strings.Repeat("r nonsense\n", flood) + "r publish\n")
	for range flood {
		c.want("r error unknown-action-HEX")
	}
	c.want("r error missing-event-HEX")
	log.mu.Lock()
	defer log.mu.Unlock()
	if text := log.text.String(); strings.Count(text, "\n") > flood/10 || !strings.Contains(text, "missing-event") {
		t.Errorf("the log has %d lines, and ends with %q", strings.Count(text, "\n"), text[max(0, len(text)-300):])
	}
}
