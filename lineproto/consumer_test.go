package lineproto_test

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

var kilobyte = strings.Repeat("x", 1024)

// collect reads n different messages of consumer c, acks them, and returns how many were retries.
func (c *client) collect(n int, seen map[string]bool) (retries int) {
	c.t.Helper()
	for range n {
		words := strings.SplitN(c.line(), " ", 5)
		if len(words) < 5 || words[0] != "c" || seen[words[2]] {
			c.t.Fatalf("not a new message: %.50q", words)
		}
		if seen[words[2]] = true; strings.Contains(words[3], "retry=") {
			retries++
		}
		c.send("a ack c %s", words[2])
	}
	return retries
}

func (a *agent) awaitEmpty(queue string) {
	a.t.Helper()
	eventually(a.t, queue+" is empty", func() bool { return a.counts(queue).Messages() == 0 })
}

func TestConsumerThatGoesLosesNothing(t *testing.T) {
	for how, leave := range map[string]func(*client){
		"disconnects": func(c *client) { _ = c.conn.Close() },
		"is killed":   (*client).kill,
		"is deleted":  func(c *client) { c.do("d", "delete_consumer", "c") },
	} {
		t.Run(how, func(t *testing.T) {
			a := agent{}.start(t)
			first, second, seen := a.dial(), a.dial(), map[string]bool{}
			first.do("r", "rebind", "q e")
			first.fill(100, "job")
			first.do("c", "consume", "q --manual-ack")
			for range 100 {
				first.line()
			}
			first.do("a", "ack", "c m7")
			second.do("c", "consume", "q --manual-ack")
			leave(first)
			if retries := second.collect(99, seen); retries != 99 || seen["m7"] {
				t.Errorf("%d retries, and m7 came again: %t", retries, seen["m7"])
			}
			a.awaitEmpty("q")
		})
	}
}

func TestConsumerThatDoesNotReadStallsOnlyItself(t *testing.T) {
	// Beside ConsumerBytes, the two ends' socket buffers hold some.
	const total, mostHeld = 3000, 3 * mailbox.ConsumerBytes / 1024
	a := agent{}.start(t)
	stalled, reader, seen := a.dial(), a.dial(), map[string]bool{}
	stalled.do("c", "consume", "q e --manual-ack")
	reader.fill(total, kilobyte)
	if held := a.counts("q").Leased; held == 0 || held > mostHeld {
		t.Fatalf("the stalled consumer holds %d messages", held)
	}
	reader.do("c", "consume", "q --manual-ack")
	reader.collect(total-mostHeld, seen)
	stalled.kill()
	reader.collect(mostHeld, seen)
	a.awaitEmpty("q")
}

func TestConsumersShareAQueueWithoutDoubles(t *testing.T) {
	const total = 1500
	a := agent{}.start(t)
	c := a.dial()
	c.do("r", "rebind", "q e")
	c.fill(total, kilobyte)
	// Each consumer is deleted in mid-flow. What it was sent is acked, and the rest was never delivered.
	seen := map[string]bool{}
	for round := 0; len(seen) < total; round++ {
		id := fmt.Sprint("c", round)
		c.send("%s consume q --prefetch=100", id)
		line := c.line()
		c.send("d delete_consumer --confirm %s", id)
		for ; line != "d ok "; line = c.line() {
			words := strings.SplitN(line, " ", 5)
			if words[0] != id || seen[words[2]] || words[3] != "event=e" {
				t.Fatalf("got %.50q", line)
			}
			seen[words[2]] = true
		}
	}
	c.wantQuiet()
	a.awaitEmpty("q")
}

// gate holds back the store's confirmations while it is shut.
type gate struct{ sync.Mutex }

func (g *gate) pass(int) {
	g.Lock()
	defer g.Unlock()
}

// ending tells when the server begins to end a connection, which is when it first limits its writes.
type ending struct {
	net.Conn
	count *atomic.Int32
}

func (c ending) SetWriteDeadline(deadline time.Time) error {
	c.count.Add(1)
	return c.Conn.SetWriteDeadline(deadline)
}

func TestMessagesWrittenToAClosedConnectionAreNotAcked(t *testing.T) {
	t.Run("plain", func(t *testing.T) {
		plain := func(c net.Conn) net.Conn { return c }
		testClosedConnection(t, plain, plain)
	})
	t.Run("TLS", func(t *testing.T) {
		lender := httptest.NewTLSServer(nil) // of a certificate
		lender.Close()
		roots := x509.NewCertPool()
		roots.AddCert(lender.Certificate())
		// A ticket that the client left unread would turn its close into a reset.
		config := &tls.Config{Certificates: lender.TLS.Certificates, SessionTicketsDisabled: true, RootCAs: roots, ServerName: "127.0.0.1"}
		testClosedConnection(t,
			func(c net.Conn) net.Conn { return tls.Server(c, config) }, func(c net.Conn) net.Conn { return tls.Client(c, config) })
	})
}

func testClosedConnection(t *testing.T, asServer, asClient func(net.Conn) net.Conn) {
	var disk gate
	var ended atomic.Int32
	a := agent{synced: disk.pass, wrap: func(c net.Conn) net.Conn { return asServer(ending{c, &ended}) }}.start(t)
	must(a.session().Declare(t.Context(), "q", mailbox.Settings{}))
	conn := asClient(a.dial().conn)
	func() {
		disk.Lock()
		defer disk.Unlock()
		must(io.WriteString(conn, "c consume q e\nm publish e job\n"))
		check(t, conn.Close())
		eventually(t, "the server has seen the end", func() bool { return ended.Load() > 0 })
	}()
	eventually(t, "the consumer has had the message, and gone", func() bool {
		counts := a.counts("q")
		return counts.Totals.Takes > 0 && counts.Consumers == 0
	})
	if counts := a.counts("q"); counts.Ready != 1 {
		t.Errorf("the message is lost: %+v", counts)
	}
}

func TestMessagesThatWereNeverWrittenAreNoRetries(t *testing.T) {
	var disk gate
	a := agent{synced: disk.pass}.start(t)
	c := a.dial()
	c.do("r", "rebind", "q e")
	c.fill(200, "job")
	func() {
		disk.Lock()
		defer disk.Unlock()
		// The consumer's messages wait for its confirmation, and that for the publish.
		c.send("p publish e job\nc consume --confirm q --manual-ack")
		eventually(t, "the consumer has the messages", func() bool { return a.counts("q").Leased == 200 })
		c.send("d delete_consumer --confirm c")
		eventually(t, "they are back", func() bool { return a.counts("q").Consumers == 0 })
	}()
	c.want("c ok ", "d ok ")
	c.do("c", "consume", "q --manual-ack")
	if retries := c.collect(201, map[string]bool{}); retries > 0 {
		t.Errorf("%d first deliveries are marked as retries", retries)
	}
}

func TestDeletedQueueLeavesNoMessagesWithAClientThatDoesNotRead(t *testing.T) {
	const unwritten = "sum(q.qsize() for q in state.responses_by_clients.itervalues())"
	a := agent{}.start(t)
	stalled, other := a.dial(), a.dial()
	stalled.do("c", "consume", "q e")
	stalled.stall()
	other.fill(10, "job")
	other.send("v _eval %s", unwritten)
	other.want("v ok 10")
	other.do("d", "delete_queue", "q")
	other.send("v _eval %s", unwritten)
	other.want("v ok 1") // the notice
}

// measured notes the largest write.
type measured struct {
	net.Conn
	largest *atomic.Int64
}

func (c measured) Write(p []byte) (int, error) {
	c.largest.Store(max(c.largest.Load(), int64(len(p))))
	return c.Conn.Write(p)
}

func TestLargeMessageForManyConsumersIsNotCopiedForAllAtOnce(t *testing.T) {
	const queues = 20
	var largest atomic.Int64
	a := agent{wrap: func(c net.Conn) net.Conn { return measured{c, &largest} }}.start(t)
	c, body := a.dial(), strings.Repeat(kilobyte, 500)
	for i := range queues {
		c.do(fmt.Sprint("c", i), "consume", fmt.Sprintf("q%d e", i))
	}
	c.send("m publish e %s", body)
	eventually(t, "every queue has delivered", func() bool { return a.router.Figures().Totals.Takes == queues })
	for range queues {
		if _, got, _ := strings.Cut(c.line(), " ok m event=e "); got != body {
			t.Fatalf("got %d bytes", len(got))
		}
	}
	if n := largest.Load(); n > 2<<20 {
		t.Errorf("one write was %d bytes", n)
	}
}

func TestQueueIsDeletedWhenUnused(t *testing.T) {
	a := agent{}.start(t)
	c := a.dial()
	for queue, flag := range map[string]string{"now": "", "soon": "=0.05", "later": "=3600", "cleared": ""} {
		c.send("%s consume %s --delete-queue-when-unused%s", queue, queue, flag)
		c.line()
	}
	c.send("again consume cleared")
	c.want("cleared ok --update cleared", "again ok --update cleared")
	check(t, c.conn.Close())
	eventually(t, "two queues are left", func() bool { return fmt.Sprint(a.session().List(false)) == "[cleared later]" })
}

func TestBoundsOnConsumers(t *testing.T) {
	a := agent{limits: func(l *mailbox.Limits) { l.Waiters = 1001 }}.start(t)
	first, second := a.dial(), a.dial()
	for i := range 1001 {
		first.send("c%d consume q", i)
	}
	first.want("c1000 error too-many-consumers-HEX")
	second.do("c", "consume", "q")
	second.send("d consume --confirm q")
	second.want("d error limit-reached-HEX")
	second.wantQuiet()
}

// consumeOnAHolder starts a single holder, on which the consumer c acks by hand from the local queue q.
func consumeOnAHolder(t *testing.T) (admin *routing.Session, consumer, producer *client) {
	a := agent{}.start(t)
	admin, consumer = a.session(), a.dial()
	check(t, admin.SetReplicas(t.Context(), []string{"a"}, nil))
	consumer.do("c", "consume", "q e --manual-ack")
	return admin, consumer, a.dial()
}

func convert(t *testing.T, admin *routing.Session, queue string) {
	t.Helper()
	check(t, admin.Configure(t.Context(), queue, func(s *mailbox.Settings) error { s.Replicated = true; return nil }))
}

func TestAnAckMeansTheOlderMessageAcrossAConversion(t *testing.T) {
	admin, c, producer := consumeOnAHolder(t)
	for _, body := range []string{"acked", "older"} {
		producer.do("x", "publish", "e "+body)
		c.want("c ok x event=e " + body)
		if body == "acked" { // so that the next has a higher sequence number than the replicated mailbox's first
			c.do("a", "ack", "c x")
		}
	}
	convert(t, admin, "q")
	producer.do("x", "publish", "e newer")
	c.want("c ok x event=e newer")
	c.do("a", "ack", "c x")
	c.send("r reject c x")
	c.want("c ok x event=e,retry=1 newer")
}

func TestAnAckIsNotConfirmedForAMessageThatAConversionHasMoved(t *testing.T) {
	admin, c, producer := consumeOnAHolder(t)
	producer.do("x", "publish", "e job")
	c.want("c ok x event=e job")
	held := must(admin.Peek(t.Context(), "q", mailbox.ID{}, 1))[0].ID
	convert(t, admin, "q")
	check(t, admin.Settle(t.Context(), mailbox.Settlement{ID: held, Verb: mailbox.Nack}))
	c.want("c ok x event=e,retry=1 job")
	eventually(t, "it has left the local mailbox", func() bool { _, err := admin.MailboxOf(held); return err != nil })
	if c.send("a ack --confirm c x"); !strings.HasPrefix(c.line(), "a error lease-ended") {
		t.Error("the ack was not refused")
	}
}

func TestAnAckOfAllJudgesEachMessageByWhereItWas(t *testing.T) {
	admin, c, producer := consumeOnAHolder(t)
	producer.do("x", "publish", "e local")
	c.want("c ok x event=e local")
	convert(t, admin, "q")
	producer.do("y", "publish", "e replicated")
	c.want("c ok y event=e replicated")
	for _, m := range must(admin.Peek(t.Context(), "q", mailbox.ID{}, 2)) {
		if m.Label == "y" {
			check(t, admin.Settle(t.Context(), mailbox.Settlement{ID: m.ID, Verb: mailbox.Ack}))
		}
	}
	c.do("a", "ack", "c --all")
}
