package lineproto_test

import (
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

func TestFanOutSharesOneSync(t *testing.T) {
	const queues = 20
	var syncs atomic.Int32
	a := agent{synced: func(int) { syncs.Add(1) }}.start(t)
	c := a.dial()
	for i := range queues {
		c.do("r", "rebind", fmt.Sprintf("q%d e", i))
	}
	// The store waits only briefly for the last copy, so a starved actor may miss a round.
	const rounds = 20
	shared := 0
	for range rounds {
		syncs.Store(0)
		if c.do("m", "publish", "e job"); syncs.Load() == 1 {
			shared++
		}
	}
	if puts := a.router.Figures().Totals.Puts; shared < rounds/2 || puts != rounds*queues {
		t.Errorf("%d of %d publishes took one sync, for %d copies", shared, rounds, puts)
	}
}

func TestReaderGoesOnAndNothingIsConfirmedBeforeTheSync(t *testing.T) {
	var disk gate
	var written atomic.Int64
	a := agent{synced: disk.pass, wrap: func(c net.Conn) net.Conn { return measured{c, &written} }}.start(t)
	c := a.dial()
	c.do("c", "consume", "held h --manual-ack")
	c.send("m publish h job")
	c.want("c ok m event=h job")
	for _, request := range []string{"publish --confirm h job", "ack --confirm c m", "rebind --confirm q e", "delete_queue --confirm q"} {
		func() {
			disk.Lock()
			defer disk.Unlock()
			written.Store(0)
			c.send("x %s\nr rebind marker", request)
			eventually(t, "the next line is served", func() bool { _, err := a.session().Stats("marker"); return err == nil })
			if written.Load() > 0 {
				t.Errorf("%s was answered before the sync", request)
			}
		}()
		if strings.HasPrefix(request, "publish") {
			c.want("c ok x event=h job")
		}
		c.want("x ok ")
		c.do("d", "delete_queue", "marker")
	}
}

func TestPipelinedRequestsTakeEffectInOrderBeforeTheDisconnect(t *testing.T) {
	const total = 5000
	a := agent{}.start(t)
	producer, consumer := a.dial(), a.dial()
	consumer.do("c", "consume", "q")
	lines := []string{"early publish e dropped", "r rebind q e"}
	for i := range total {
		lines = append(lines, fmt.Sprintf("m%d publish e %d", i, i))
	}
	producer.send("%s", strings.Join(lines, "\n"))
	check(t, producer.conn.Close())
	consumer.want("c ok --update q e")
	for i := range total {
		consumer.want(fmt.Sprintf("c ok m%d event=e %d", i, i))
	}
}

func TestHTTPRequestIsDropped(t *testing.T) {
	a := agent{}.start(t)
	browser := a.dial()
	browser.write("POST / HTTP/1.1\r\nHost: localhost\r\n\r\nr rebind --confirm q e\n")
	browser.wantEnd()
	if queues := a.session().List(false); len(queues) > 0 {
		t.Errorf("the body made %q", queues)
	}
	c := a.dial()
	c.send("GET ping HTTP/1.1")
	c.want("GET ok HTTP/1.1")
}

func TestSizeLimits(t *testing.T) {
	const limit = 200 << 10
	a := agent{limits: func(l *mailbox.Limits) { l.MessageBytes = limit }}.start(t)
	c, bystander, body := a.dial(), a.dial(), strings.Repeat("x", limit)
	bystander.do("c", "consume", "q e")
	c.send("over publish e %sx", body)
	c.want("over error too-large-HEX")

	go func() {
		for _, err := io.WriteString(c.conn, "endless publish e "); err == nil; {
			_, err = io.WriteString(c.conn, body)
		}
	}()
	c.want("endless error line-too-long-HEX")
	c.wantEnd()
	c.kill()

	a.dial().do("m", "publish", "e "+body)
	bystander.want("c ok m event=e " + body)
}

func TestBoundsOnArguments(t *testing.T) {
	c := agent{}.start(t).dial()
	c.send("%s ping", strings.Repeat("i", 256))
	c.send("p ping %sx", strings.Repeat(kilobyte, 1024))
	c.send("r rebind q --remove-mask%s", strings.Repeat(" a.*", 101))
	c.want("- error bad-request-id-HEX", "p error arguments-too-long-HEX", "r error bad-mask-HEX")
}

func TestClientsThatDoNotReadLeaveRoomForLargeLines(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	a := agent{}.start(t)
	// Each stops its reader just after a long line, with a write that cannot end and 4 MiB behind it.
	large := strings.Repeat("x", 1<<20)
	for i := range 4 {
		c := a.dial()
		c.send("p ping %s", large)
		must(c.in.Peek(1))
		for range 4 {
			c.send("p ping %s", large)
		}
		eventually(t, "the pings are read", func() bool {
			probe := a.dial()
			defer probe.kill()
			probe.send("v _eval sum(q.qsize() for q in state.responses_by_clients.itervalues())")
			return probe.line() == fmt.Sprint("v ok ", 4*(i+1))
		})
	}
	a.dial().do("m", "publish", "e "+strings.Repeat("x", 2*routing.SmallRequest))
}

// counting adds up what the server has read.
type counting struct {
	net.Conn
	total *atomic.Int64
}

func (c counting) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.total.Add(int64(n))
	return n, err
}

func TestReaderStopsWhileTooMuchWaits(t *testing.T) {
	for name, line := range map[string]string{
		"replies":                  "p ping " + strings.Repeat(kilobyte, 16),
		"lines behind a slow sync": "m publish --confirm unbound " + strings.Repeat(kilobyte, 16),
		"messages":                 "m publish e " + strings.Repeat(kilobyte, 16),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var disk gate
			var read atomic.Int64
			c := agent{synced: disk.pass, wrap: func(c net.Conn) net.Conn { return counting{c, &read} }}.start(t).dial()
			defer c.kill()
			disk.Lock()
			defer disk.Unlock()
			c.send("r rebind q e")
			// A write that times out is the sign that the server has stopped.
			for err := error(nil); err == nil; {
				_ = c.conn.SetWriteDeadline(time.Now().Add(time.Second))
				if _, err = io.WriteString(c.conn, line+"\n"); read.Load() > 40<<20 {
					t.Fatal("the server reads on")
				}
			}
		})
	}
}

func TestSlowLineIsRefusedAndSilenceIsNot(t *testing.T) {
	a := agent{limits: func(l *mailbox.Limits) { l.RequestTimeout = time.Second }, wrap: func(c net.Conn) net.Conn { return trickle{c} }}.start(t)
	silent, slow := a.dial(), a.dial()
	silent.wantQuiet()
	slow.write("m publish e unfinis")
	slow.want("m error line-too-slow-HEX")
	slow.wantEnd()
	silent.wantQuiet()
}

func TestLoginMustComeSoonAndInShortLines(t *testing.T) {
	a := agent{users: users, limits: func(l *mailbox.Limits) { l.RequestTimeout = 2 * time.Second }}.start(t)
	member, silent, wordy, guesser := a.dial(), a.dial(), a.dial(), a.dial()
	member.do("a", "auth", "ann secret")
	wordy.send("a auth ann %s", strings.Repeat(kilobyte, 64))
	wordy.want("a error line-too-long-HEX")
	guesser.write(strings.Repeat("a auth ann guess\n", 1000))
	for strings.HasPrefix(guesser.line(), "a error login-failed-") {
		continue
	}
	guesser.wantEnd()
	silent.want("- error login-required-HEX")
	silent.wantEnd()
	member.wantQuiet()
}

func TestStrangerThatDoesNotReadIsDropped(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	a := agent{users: users, limits: func(l *mailbox.Limits) { l.RequestTimeout = 3 * time.Second }}.start(t)
	member, stranger := a.dial(), a.dial()
	member.do("a", "auth", "ann secret")
	// The server stops reading long before the last of these, and goes on only to close.
	stranger.write(strings.Repeat(strings.Repeat("x", 250)+" ping\n", 100_000))
	member.wantQuiet()
}

type logLines chan string

func (l logLines) Write(p []byte) (int, error) {
	l <- string(p)
	return len(p), nil
}

func TestErrorIsLoggedUnderItsID(t *testing.T) {
	log := make(logLines, 10)
	c := agent{log: slog.New(slog.NewTextHandler(log, nil))}.start(t).dial()
	c.send("x frobnicate")
	id := strings.TrimPrefix(c.line(), "x error ")
	if line := <-log; !strings.Contains(line, "error_id="+id) || !strings.Contains(line, "frobnicate") {
		t.Errorf("for %s the log has %s", id, line)
	}
}

func TestStopEndsEveryConnection(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	a := agent{}.start(t)
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	idle, stalled, midLine := a.dial(), a.dial(), a.dial()
	stalled.do("c", "consume", "q e --manual-ack")
	idle.fill(1000, kilobyte)
	midLine.write("p ping\nm publish e unfinis")
	midLine.want("p ok ")
	a.restart()
	idle.wantEnd()
	if ready := a.counts("q").Ready; ready != 1000 {
		t.Errorf("%d messages are ready", ready)
	}
	a.stop()
}

func BenchmarkPublishDeliverAck(b *testing.B) {
	a := agent{}.start(b)
	producer, consumer := a.dial(), a.dial()
	consumer.do("c", "consume", "q e --manual-ack")
	const batch = 200
	var publishes, acks strings.Builder
	for i := range batch {
		fmt.Fprintf(&publishes, "m%d publish --confirm e %s\n", i, kilobyte[:256])
		fmt.Fprintf(&acks, "a ack c m%d\n", i)
	}
	b.ReportAllocs()
	for b.Loop() {
		producer.write(publishes.String())
		for range batch {
			producer.line()
			consumer.line()
		}
		consumer.write(acks.String())
	}
	b.ReportMetric(float64(b.N*batch)/b.Elapsed().Seconds(), "messages/s")
}
