package taskflux_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/hex"
	"io"
	"net"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/binproto/taskflux"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing"
	"github.com/lyra-mq/lyra/routing/access"
)

// patience is how long a test waits for something that should happen at once.
const patience = 30 * time.Second

type setup struct {
	dialect taskflux.Dialect
	limits  func(*mailbox.Limits)
	users   []access.User
	// trickle makes each of the server's reads return one byte.
	trickle bool
}

// agent is a server on a loopback port, with a real store.
type agent struct {
	t       testing.TB
	router  *routing.Router
	address string
	stop    context.CancelFunc
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t testing.TB, s setup) *agent {
	t.Helper()
	config := routing.Config{Limits: mailbox.DefaultLimits()}
	if s.limits != nil {
		s.limits(&config.Limits)
	}
	var err error
	config.Users, err = access.NewUsers(s.users)
	check(t, err)
	config.Store, err = store.Open(store.Options{Dir: t.TempDir()})
	check(t, err)
	router, err := routing.Start(config)
	check(t, err)
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	check(t, err)

	ctx, stop := context.WithCancel(context.Background())
	server := taskflux.NewServer(router, s.dialect, nil)
	var serving sync.WaitGroup
	serving.Go(func() {
		for conn, err := listener.AcceptTCP(); err == nil; conn, err = listener.AcceptTCP() {
			serving.Go(func() {
				server.ServeConn(ctx, trickling{conn, s.trickle})
				_, _ = conn.CloseWrite(), conn.SetReadDeadline(time.Time{})
				_, _ = io.Copy(io.Discard, conn) // or a reset might overtake the last reply
				_ = conn.Close()
			})
		}
	})
	t.Cleanup(func() {
		stop()
		_ = listener.Close()
		serving.Wait()
		router.Close()
		check(t, config.Store.Close())
	})
	return &agent{t, router, listener.Addr().String(), stop}
}

type trickling struct {
	net.Conn
	on bool
}

func (c trickling) Read(p []byte) (int, error) {
	if c.on {
		p = p[:min(len(p), 1)]
	}
	return c.Conn.Read(p)
}

// session is another protocol's way to the same mailboxes.
func (a *agent) session() *routing.Session {
	session, err := a.router.Open(a.t.Context(), routing.Login{})
	check(a.t, err)
	return session
}

func (a *agent) await(name, what string, holds func(mailbox.Counts) bool) {
	a.t.Helper()
	session := a.session()
	for deadline := time.Now().Add(patience); ; time.Sleep(time.Millisecond) {
		stats, err := session.Stats(name)
		if check(a.t, err); holds(stats.Counts) {
			return
		} else if time.Now().After(deadline) {
			a.t.Fatalf("gave up waiting until %s: %+v", what, stats.Counts)
		}
	}
}

func (a *agent) awaitWaiters(name string, n int) {
	a.t.Helper()
	a.await(name, strconv.Itoa(n)+" wait", func(c mailbox.Counts) bool { return c.Waiters == n })
}

type client struct {
	*net.TCPConn
	t testing.TB
}

func (a *agent) dial() client {
	a.t.Helper()
	conn, err := net.Dial("tcp", a.address)
	check(a.t, err)
	a.t.Cleanup(func() { _ = conn.Close() })
	tcp, _ := conn.(*net.TCPConn)
	return client{tcp, a.t}
}

const handshake = `"AN" "B" 00000001 00000000 00000000 `

func (a *agent) connect() client {
	a.t.Helper()
	c := a.dial()
	c.do(handshake, `"a" 01 "b" 01`)
	return c
}

var tokens = regexp.MustCompile(`s?"(?:[^"\\]|\\.)*"|\S+`)

// wire turns a line into bytes. Its words are hex, "text", and s"text", which
// has its length in front as an Int32.
func wire(t testing.TB, line string) (b []byte) {
	t.Helper()
	for _, token := range tokens.FindAllString(line, -1) {
		var err error
		if quoted, sized := strings.CutPrefix(token, "s"); quoted[0] == '"' {
			if token, err = strconv.Unquote(quoted); sized {
				b = binary.BigEndian.AppendUint32(b, uint32(len(token)))
			}
			b = append(b, token...)
		} else {
			b, err = hex.AppendDecode(b, []byte(token))
		}
		check(t, err)
	}
	return b
}

func (c client) write(b []byte) {
	c.t.Helper()
	check(c.t, c.SetWriteDeadline(time.Now().Add(patience)))
	_, err := c.Write(b)
	check(c.t, err)
}

func (c client) read(want []byte) {
	c.t.Helper()
	got := make([]byte, 0, len(want))
	check(c.t, c.SetReadDeadline(time.Now().Add(patience)))
	for len(got) < len(want) {
		n, err := c.Read(got[len(got):len(want)])
		if got = got[:len(got)+n]; err != nil || !bytes.Equal(got[len(got)-n:], want[len(got)-n:len(got)]) {
			c.t.Fatalf("\n got %.300q (%v)\nwant %.300q", got, err, want)
		}
	}
}

func (c client) send(line string) { c.t.Helper(); c.write(wire(c.t, line)) }
func (c client) want(line string) { c.t.Helper(); c.read(wire(c.t, line)) }

func (c client) do(request, reply string) {
	c.t.Helper()
	c.send(request)
	c.want(reply)
}

// rest reads until the server closes.
func (c client) rest() []byte {
	c.t.Helper()
	check(c.t, c.SetReadDeadline(time.Now().Add(patience)))
	rest, err := io.ReadAll(c)
	check(c.t, err)
	return rest
}

func (c client) wantEnd() {
	c.t.Helper()
	if rest := c.rest(); len(rest) > 0 {
		c.t.Fatalf("got %.300q, want the end", rest)
	}
}
