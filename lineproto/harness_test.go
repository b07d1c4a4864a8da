package lineproto_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/lineproto"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

// patience is how long a test waits for something that should happen at once.
const patience = 30 * time.Second

// agent is a server on a loopback port, with a real store that outlasts a restart.
type agent struct {
	// These may be set before start.
	limits func(*mailbox.Limits)
	users  []access.User
	log    *slog.Logger
	synced func(records int)
	wrap   func(net.Conn) net.Conn

	t       testing.TB
	dir     string
	router  *routing.Router
	address string
	stop    func()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (a agent) start(t testing.TB) *agent {
	a.t, a.dir = t, t.TempDir()
	a.run()
	t.Cleanup(func() { a.stop() })
	return &a
}

func (a *agent) restart() {
	a.stop()
	a.run()
}

func (a *agent) run() {
	limits, options := mailbox.DefaultLimits(), store.Options{Dir: a.dir}
	if a.limits != nil {
		a.limits(&limits)
	}
	if a.synced != nil {
		options.Synced = func(records, _ int, _ time.Duration) { a.synced(records) }
	}
	disk := must(store.Open(options))
	a.router = must(routing.Start(routing.Config{Store: disk, Name: "a", Limits: limits, Users: must(access.NewUsers(a.users))}))
	server := lineproto.NewServer(a.router, a.log)
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	a.address = listener.Addr().String()

	ctx, cancel := context.WithCancel(context.Background())
	var handlers sync.WaitGroup
	handlers.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			handlers.Go(func() { a.serve(ctx, server, conn.(*net.TCPConn)) })
		}
	})
	a.stop = sync.OnceFunc(func() {
		a.router.BeginStop()
		cancel()
		_ = listener.Close()
		handlers.Wait()
		eventually(a.t, "no consumer's message is left in memory", func() bool { return a.router.Figures().InHand == 0 })
		a.router.Close()
		check(a.t, disk.Close())
	})
}

func (a *agent) serve(ctx context.Context, server *lineproto.Server, tcp *net.TCPConn) {
	_ = tcp.SetWriteBuffer(64 << 10) // so that a client which does not read soon blocks a write
	var conn net.Conn = tcp
	if a.wrap != nil {
		conn = a.wrap(conn)
	}
	server.ServeConn(ctx, conn)
	// Closing with unread input would reset the connection, and might destroy the last reply.
	_, _ = tcp.CloseWrite(), tcp.SetReadDeadline(time.Time{})
	defer context.AfterFunc(ctx, func() { _ = tcp.Close() })()
	_, _ = io.Copy(io.Discard, tcp)
	_ = tcp.Close()
}

// session is another protocol's way to the same mailboxes.
func (a *agent) session() *routing.Session {
	return must(a.router.Open(context.Background(), routing.Login{}))
}

func (a *agent) counts(queue string) mailbox.Counts { return must(a.session().Stats(queue)).Counts }

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

type client struct {
	t    testing.TB
	conn *net.TCPConn
	in   *bufio.Reader
}

func (a *agent) dial() *client {
	conn := must(net.Dial("tcp", a.address)).(*net.TCPConn)
	a.t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetReadBuffer(64 << 10)
	return &client{a.t, conn, bufio.NewReader(conn)}
}

func (c *client) write(text string) {
	c.t.Helper()
	_ = c.conn.SetWriteDeadline(time.Now().Add(patience))
	_, err := io.WriteString(c.conn, text)
	check(c.t, err)
}

func (c *client) send(format string, args ...any) {
	c.t.Helper()
	c.write(fmt.Sprintf(format, args...) + "\n")
}

func (c *client) line() string {
	c.t.Helper()
	_ = c.conn.SetReadDeadline(time.Now().Add(patience))
	line, err := c.in.ReadString('\n')
	if err != nil {
		c.t.Fatalf("after %.200q: %v", line, err)
	}
	return line[:len(line)-1]
}

var wildcards = strings.NewReplacer("HEX", "[0-9a-f]{6}", "UUID", "[0-9a-f-]{36}", "PORT", "[0-9]+")

// want reads lines. HEX, UUID and PORT stand for what differs from run to run.
func (c *client) want(lines ...string) {
	c.t.Helper()
	for _, want := range lines {
		got := c.line()
		if got != want && !regexp.MustCompile("^"+wildcards.Replace(regexp.QuoteMeta(want))+"$").MatchString(got) {
			c.t.Fatalf("\n got %.200q\nwant %.200q", got, want)
		}
	}
}

// do sends a request with --confirm, and expects ok.
func (c *client) do(id, action, data string) {
	c.t.Helper()
	c.write(id + " " + action + " --confirm " + data + "\n")
	c.want(id + " ok ")
}

// wantQuiet shows that nothing else has been sent, and that the connection works.
func (c *client) wantQuiet() {
	c.t.Helper()
	c.send("quiet ping")
	c.want("quiet ok ")
}

func (c *client) wantEnd() {
	c.t.Helper()
	_ = c.conn.SetReadDeadline(time.Now().Add(patience))
	if rest, err := c.in.ReadString('\n'); rest != "" || !errors.Is(err, io.EOF) {
		c.t.Fatalf("got %.200q, %v; want the end", rest, err)
	}
}

// kill resets the connection, as the death of a process with unread input does.
func (c *client) kill() { _, _ = c.conn.SetLinger(0), c.conn.Close() }

// fill publishes messages m0, m1 and so on to event e, and waits until they are synced.
func (c *client) fill(n int, body string) {
	c.t.Helper()
	var lines strings.Builder
	for i := range n {
		fmt.Fprintf(&lines, "m%d publish e %s\n", i, body)
	}
	c.write(lines.String())
	c.wantQuiet()
}
