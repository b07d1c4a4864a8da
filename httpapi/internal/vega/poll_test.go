package vega

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/lyra-mq/lyra/httpapi/internal/webtest"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

const longPoll = "GET /mailbox/m?wait=1h HTTP/1.1\r\nHost: localhost\r\n\r\n"

// send writes a request on a connection of its own.
func send(t *testing.T, s *webtest.Server, request string) *net.TCPConn {
	t.Helper()
	conn, err := net.DialTCP("tcp", nil, s.Listener.Addr().(*net.TCPAddr))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	if _, err := io.WriteString(conn, request); err != nil {
		t.Fatal(err)
	}
	return conn
}

func statusFrom(t *testing.T, conn net.Conn) int {
	t.Helper()
	_ = conn.SetReadDeadline(time.Now().Add(time.Minute))
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = resp.Body.Close() }()
	return resp.StatusCode
}

func awaitWaiters(t *testing.T, s *webtest.Server, n int) {
	t.Helper()
	webtest.Eventually(t, "the waiters are as many as expected", func() bool { return statsOf(t, s).Waiters == n })
}

func putOne(t *testing.T, s *webtest.Server) (id string) {
	t.Helper()
	return decode[message](t, s.Want(200, "PUT", "/mailbox/m", "{}")).ID
}

// wantUntouched takes a message that nobody may have had before, and acks it.
func wantUntouched(t *testing.T, s *webtest.Server, id string) {
	t.Helper()
	if m := decode[message](t, s.Want(200, "GET", "/mailbox/m?wait=20s", "")); m.ID != id || m.Deliveries != 1 {
		t.Fatalf("got %+v, want the first delivery of %s", m, id)
	}
	s.Want(200, "DELETE", "/message/"+id, "")
}

func TestPollsAreServedInOrder(t *testing.T) {
	t.Parallel()
	limits := mailbox.DefaultLimits()
	limits.Waiters = 2
	s := serve(t, routing.Config{Limits: limits})
	first := send(t, s, longPoll)
	awaitWaiters(t, s, 1)
	second := send(t, s, longPoll)
	awaitWaiters(t, s, 2)
	s.Want(429, "GET", "/mailbox/m?wait=1h", "")
	waiting := decode[[]struct{ Client string }](t, s.Want(200, "GET", "/mailbox/m/waiters", ""))
	if len(waiting) != 2 || waiting[0].Client != "http "+first.LocalAddr().String() {
		t.Errorf("the waiters are %v", waiting)
	}

	putOne(t, s)
	if status := statusFrom(t, first); status != 200 {
		t.Errorf("the first poll got %d", status)
	}
	s.Want(200, "DELETE", "/mailbox/m", "")
	if status := statusFrom(t, second); status != 404 {
		t.Errorf("the poll of an abandoned mailbox got %d", status)
	}
}

func TestPollThatHasHungUpTakesNothing(t *testing.T) {
	t.Parallel()
	s := serve(t, routing.Config{})
	withBody := strings.Replace(longPoll, "\r\n\r\n", "\r\nContent-Length: 2\r\n\r\n{}", 1)
	for _, request := range []string{longPoll, withBody} {
		conn := send(t, s, request)
		awaitWaiters(t, s, 1)
		_ = conn.Close()
		awaitWaiters(t, s, 0)
		wantUntouched(t, s, putOne(t, s))
	}
}

const races = 100

// Whichever wins, the message is either in the poll's reply or untouched.
func TestPollEndsAsMessageArrives(t *testing.T) {
	t.Parallel()
	race := func(t *testing.T, s *webtest.Server, poll func() (status int), meanwhile func()) {
		status := make(chan int, 1)
		var wg sync.WaitGroup
		defer wg.Wait()
		wg.Go(func() {
			defer close(status) // poll may fail the test
			status <- poll()
		})
		wg.Go(meanwhile)
		if id := putOne(t, s); <-status == 200 {
			s.Want(200, "DELETE", "/message/"+id+"?delivery=1", "")
		} else {
			wantUntouched(t, s, id)
		}
	}
	t.Run("timeout", func(t *testing.T) {
		s := serve(t, routing.Config{})
		for i := range races {
			wait := time.Duration(i) * 30 * time.Microsecond
			race(t, s, func() int { return s.Do("GET", "/mailbox/m?wait="+wait.String(), "").Status }, func() {})
		}
	})
	// Closing only the sending side cancels the poll, and lets the test see the outcome.
	t.Run("cancel", func(t *testing.T) {
		s := serve(t, routing.Config{})
		for i := range races {
			conn := send(t, s, longPoll)
			awaitWaiters(t, s, 1)
			race(t, s, func() int { return statusFrom(t, conn) }, func() {
				time.Sleep(time.Duration(i) * 30 * time.Microsecond) // sweeps across the put
				_ = conn.CloseWrite()
			})
		}
	})
}

// hungUp is a reply to a client that went away after the take had its message.
type hungUp struct{ *httptest.ResponseRecorder }

func (hungUp) SetWriteDeadline(time.Time) error { return nil }

func (hungUp) FlushError() error { return errors.New("broken pipe") }

func TestReplyThatCannotBeWrittenGoesBack(t *testing.T) {
	t.Parallel()
	s := serve(t, routing.Config{})
	id := putOne(t, s)
	w := hungUp{httptest.NewRecorder()}
	s.Config.Handler.ServeHTTP(w, httptest.NewRequest("GET", "http://localhost/mailbox/m", nil))
	if !strings.Contains(w.Body.String(), id) {
		t.Fatalf("the take got %q", w.Body)
	}
	wantUntouched(t, s, id)
}

// A reply can reach the socket just before the hang-up does. Only the lease can bring that one back.
func TestPollHangsUpAsMessageArrives(t *testing.T) {
	t.Parallel()
	s := serve(t, routing.Config{})
	for i := range races {
		conn := send(t, s, strings.Replace(longPoll, "1h", "1h&lease=1ms", 1))
		awaitWaiters(t, s, 1)
		hangUp := time.AfterFunc(time.Duration(i)*30*time.Microsecond, func() { _ = conn.Close() })
		id := putOne(t, s)
		if m := decode[message](t, s.Want(200, "GET", "/mailbox/m?wait=20s", "")); m.ID != id {
			t.Fatalf("got %+v, want %s", m, id)
		}
		s.Want(200, "DELETE", "/message/"+id, "")
		hangUp.Stop()
		awaitWaiters(t, s, 0)
	}
}

func TestStoppingAnswersPolls(t *testing.T) {
	t.Parallel()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	s := serve(t, routing.Config{})
	stopping := webtest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.Config.Handler.ServeHTTP(w, r.WithContext(ctx))
	}))
	conn := send(t, stopping, longPoll)
	awaitWaiters(t, s, 1)
	stop()
	if status := statusFrom(t, conn); status != 503 {
		t.Errorf("got %d", status)
	}
}

func TestWaitingPollsLeaveNoGoroutines(t *testing.T) {
	const polls, served = 5000, 1000
	s := serve(t, routing.Config{})
	// The store starts a writer with each new log file.
	before := []goleak.Option{goleak.IgnoreCurrent(), goleak.IgnoreAnyFunction("github.com/cockroachdb/pebble/v2/record.(*LogWriter).flushLoop")}
	conns := make([]net.Conn, polls)
	for i := range conns {
		if conns[i] = send(t, s, longPoll); i == served-1 {
			awaitWaiters(t, s, served)
		}
	}
	awaitWaiters(t, s, polls)
	s.Want(200, "PUT", "/mailbox/m", "["+strings.Repeat("{},", served-1)+"{}]")
	for i, conn := range conns {
		if i < served && statusFrom(t, conn) != 200 {
			t.Fatalf("poll %d got no message", i)
		}
		_ = conn.Close()
	}
	awaitWaiters(t, s, 0)
	s.Client().CloseIdleConnections()
	// goleak alone gives goroutines under a second to end.
	for deadline := time.Now().Add(30 * time.Second); goleak.Find(before...) != nil && time.Now().Before(deadline); {
		continue
	}
	goleak.VerifyNone(t, before...)
}
