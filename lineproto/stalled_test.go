package lineproto_test

import (
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

func (a *agent) put(queue string, m mailbox.Message) {
	must(a.session().Put(a.t.Context(), routing.Put{Mailbox: queue, Messages: []*mailbox.Message{&m}, Create: true}))
}

// stall leaves the server in a write that cannot end until the client reads the ping's data back.
func (c *client) stall() (ping string) {
	ping = strings.Repeat(kilobyte, 1000)
	c.send("p ping %s", ping)
	must(c.in.Peek(1))
	return ping
}

// starved starts an agent in which a client that does not read has all the memory for consumers.
func starved(t *testing.T) *agent {
	const all, consumers = 32 << 20, 40
	a := agent{limits: func(l *mailbox.Limits) { l.HeaderBytes = 1 << 20 }}.start(t)
	stalled := a.dial()
	for i := range consumers {
		stalled.do(fmt.Sprint("c", i), "consume", fmt.Sprintf("hog%d h", i))
	}
	stalled.stall()
	m := mailbox.Message{Label: "m", Topic: "h"}
	a.dial().do("m", "publish", "h "+strings.Repeat("x", 1<<20-m.Size()))
	eventually(t, "each consumer has a message", func() bool { return a.router.Figures().Totals.Takes == consumers })
	if got := a.router.Figures().InHand; got != all {
		t.Fatalf("%d bytes are in memory, want %d", got, all)
	}
	return a
}

func TestConsumersGoOnWhileOthersHoldAllTheMemory(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	a := starved(t)
	c, long := a.dial(), strings.Repeat("x", 600_000)
	c.do("manual", "consume", "manual --manual-ack")
	c.do("auto", "consume", "auto")
	for i, test := range []struct {
		body, header string
		plain        bool
	}{
		{"", "", true},
		{"job", "", true},
		{"two\nlines", "", false},
		{long, "", true},
		{long, long, true},
		{long + "\t", "", false},
		{long + "€"[:2], "", false},
		{"\xff" + long, "", false},
		// One of these has a piece end after each byte of a character.
		{strings.Repeat("𝄞", 150_000), "", true},
		{strings.Repeat("𝄞", 150_000), "x", true},
		{strings.Repeat("𝄞", 150_000), "xx", true},
		{strings.Repeat("𝄞", 150_000), "xxx", true},
	} {
		want := " " + test.body
		if !test.plain {
			want = ",encoding=base64 " + base64.StdEncoding.EncodeToString([]byte(test.body))
		}
		for _, queue := range []string{"auto", "manual"} {
			a.put(queue, mailbox.Message{Label: "m", Body: []byte(test.body), Headers: mailbox.Headers{{Name: "h", Value: test.header}}})
			if got := c.line(); got != queue+" ok m event="+queue+want {
				t.Fatalf("body %d came as %d bytes: %.80q", i, len(got), got)
			}
		}
		c.do("a", "ack", "manual m")
	}
	a.awaitEmpty("auto")
	a.awaitEmpty("manual")
}

func TestMessageThatGoesBeforeItIsFetchedIsLeftOut(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	a := starved(t)
	c := a.dial()
	c.do("c", "consume", "q")
	ping := c.stall()
	a.put("q", mailbox.Message{Label: "gone"})
	a.put("q", mailbox.Message{Label: "kept"})
	a.removeFirst("q")
	if c.line() != "p ok "+ping {
		t.Fatal("the ping came back changed")
	}
	c.want("c ok kept event=q ")
	a.awaitEmpty("q")
}

func TestMessageThatGoesInMidLineEndsTheConnection(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	a := starved(t)
	c := a.dial()
	c.do("c", "consume", "q")
	a.put("q", mailbox.Message{Body: []byte(strings.Repeat(kilobyte, 4000))})
	must(c.in.Peek(1))
	a.put("q", mailbox.Message{})
	a.removeFirst("q")
	if got, err := c.in.ReadString('\n'); !errors.Is(err, io.EOF) {
		t.Fatalf("got %d bytes and %v, want the end before that of the line", len(got), err)
	}
	eventually(t, "the other message is ready", func() bool { return a.counts("q").Ready == 1 })
}

func TestAckOfAllSparesAMessageInMidLine(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	a := starved(t)
	c, body := a.dial(), strings.Repeat(kilobyte, 4000)
	c.do("c", "consume", "q --manual-ack")
	a.put("q", mailbox.Message{Label: "small"})
	c.want("c ok small event=q ")
	a.put("q", mailbox.Message{Label: "large", Body: []byte(body)})
	must(c.in.Peek(1))
	c.send("a ack c --all")
	eventually(t, "the ack has taken effect", func() bool { return a.counts("q").Totals.Acks > 0 })
	if got := c.line(); got != "c ok large event=q "+body || a.counts("q").Leased != 1 {
		t.Fatalf("got %d bytes, and the queue has %+v", len(got), a.counts("q"))
	}
	c.do("a", "ack", "c large")
	a.awaitEmpty("q")
}

func (a *agent) removeFirst(queue string) {
	first := must(a.session().Peek(a.t.Context(), queue, mailbox.ID{}, 1))[0]
	check(a.t, a.session().Settle(a.t.Context(), mailbox.Settlement{ID: first.ID, Verb: mailbox.Remove}))
}
