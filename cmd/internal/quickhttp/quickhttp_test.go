package quickhttp

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"reflect"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

var seeds = map[string]bool{ // and whether each is plain
	"GET /q/a%2Fb?x=1 HTTP/1.1\r\nHost: localhost\r\naccept:  */* \r\n\r\n":                           true,
	"PUT /q/ HTTP/1.1\r\nHost: h:1\r\nConnection: Keep-Alive\r\nContent-Length: 02\r\n\r\nhiGET /q/":  true,
	"POST / HTTP/1.1\r\nHost: h\r\n\r\n":                                                              true,
	"GET /?Action=ListQueues HTTP/1.1\r\nHost: h\r\n\r\n":                                             true,
	"GET /other HTTP/1.1\r\nHost: h\r\n\r\n":                                                          false,
	"HEAD /q/ HTTP/1.1\r\nHost: h\r\n\r\n":                                                            false,
	"GET /q/ HTTP/1.0\r\nHost: h\r\n\r\n":                                                             false,
	"GET /q/%zz HTTP/1.1\r\nHost: h\r\n\r\n":                                                          false,
	"GET /q/ HTTP/1.1\r\n\r\n":                                                                        false,
	"GET /q/ HTTP/1.1\nHost: h\n\n":                                                                   false,
	"GET /q/ HTTP/1.1\r\nHost: h\r\nHost: i\r\n\r\n":                                                  false,
	"GET /q/ HTTP/1.1\r\nHost: h\r\nA: b\r\n c\r\n\r\n":                                               false,
	"GET /q/ HTTP/1.1\r\nHost: h\r\nA: b\nContent-Length: 1\r\n\r\nx":                                 false,
	"GET /q/ HTTP/1.1\r\nHost: h\r\nConnection: close\r\n\r\n":                                        false,
	"PUT /q/ HTTP/1.1\r\nHost: h\r\nContent-Length : 1\r\n\r\nx":                                      false,
	"PUT /q/ HTTP/1.1\r\nHost: h\r\nContent-Length: +1\r\n\r\nx":                                      false,
	"PUT /q/ HTTP/1.1\r\nHost: h\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nxx":                 false,
	"PUT /q/ HTTP/1.1\r\nHost: h\r\nContent-Length: 1\r\nExpect: 100-continue\r\n\r\nx":               false,
	"PUT /q/ HTTP/1.1\r\nHost: h\r\nContent-Length: 5\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n": false,
}

func parse(data []byte) (*http.Request, int) {
	return (&parser{blank: new(http.Request), prefixes: []string{"/q/", "/"}}).parse(data)
}

func TestWhatIsPlain(t *testing.T) {
	for request, plain := range seeds {
		if r, size := parse([]byte(request)); (r != nil) != plain || size == incomplete {
			t.Errorf("%q: got %v, size %d", request, r, size)
		}
	}
}

// FuzzParse holds the parser to net/http's: whatever it accepts, both read alike.
func FuzzParse(f *testing.F) {
	for request := range seeds {
		f.Add([]byte(request))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		got, size := parse(data)
		if got == nil {
			return
		}
		rest := bufio.NewReader(bytes.NewReader(data[:size]))
		want, err := http.ReadRequest(rest)
		if err != nil {
			t.Fatalf("net/http refuses it: %v", err)
		}
		gotBody, _ := io.ReadAll(got.Body)
		wantBody, err := io.ReadAll(want.Body)
		got.Body, want.Body = nil, nil
		if err != nil || rest.Buffered() > 0 || !bytes.Equal(gotBody, wantBody) || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v %q, want %+v %q %v", got, gotBody, want, wantBody, err)
		}
	})
}

// serve returns a connection to a server whose handler says who served it.
func serve(t *testing.T, wait func(*http.Request)) (net.Conn, *bufio.Reader, context.CancelFunc) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	full := &http.Server{ReadTimeout: time.Minute, IdleTimeout: time.Minute, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if r.URL.Path == "/q/wait" {
			wait(r)
		}
		_, quick := w.(*writer)
		size, _ := strconv.Atoi(r.URL.Query().Get("pad"))
		reply := fmt.Sprint(quick, " ", len(body), strings.Repeat(" ", size))
		w.Header().Set("Content-Length", strconv.Itoa(len(reply)))
		w.Header().Set("Echo", "a\r\nInjected: b")
		_, _ = io.WriteString(w, reply)
	})}
	s := New(full, "/q/")
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { _ = full.Serve(s.Fallback()) })
	running.Go(func() {
		if conn, err := l.Accept(); err == nil {
			s.ServeConn(ctx, conn)
			_ = conn.Close()
		}
	})
	conn, err := net.Dial("tcp", l.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	t.Cleanup(func() {
		_, _, _ = conn.Close(), l.Close(), full.Close()
		running.Wait()
	})
	return conn, bufio.NewReader(conn), stop
}

func wantReplies(t *testing.T, replies *bufio.Reader, want ...string) {
	t.Helper()
	for _, text := range want {
		resp, err := http.ReadResponse(replies, nil)
		if err != nil {
			t.Fatal(err)
		}
		body, err := io.ReadAll(resp.Body)
		if _ = resp.Body.Close(); err != nil || strings.TrimSpace(string(body)) != text || resp.Header.Get("Injected") != "" {
			t.Fatalf("got %.40q, %v and %v; want %q", body, resp.Header, err, text)
		}
	}
}

func put(target string, size int) string {
	return fmt.Sprintf("PUT %s HTTP/1.1\r\nHost: h\r\nContent-Length: %d\r\n\r\n%s", target, size, strings.Repeat("x", size))
}

func TestAConnectionPassesToNetHTTPWithNothingLost(t *testing.T) {
	conn, replies, _ := serve(t, nil)
	_, _ = io.WriteString(conn, put("/q/", 1)+put("/q/?pad=100000", 2)+put("/q/", 2*maxRequest)+put("/q/", 4))
	wantReplies(t, replies, "true 1", "true 2", fmt.Sprint("false ", 2*maxRequest), "false 4")
}

func TestAWaitingHandlerLearnsOfAHangUpOrAStop(t *testing.T) {
	for _, hangUp := range []bool{true, false} {
		waiting, proceed := make(chan struct{}), make(chan struct{})
		conn, replies, stop := serve(t, func(r *http.Request) {
			done := r.Context().Done()
			waiting <- struct{}{}
			select {
			case <-done:
			case <-proceed:
			}
		})
		// A request that arrives during the wait is the next one, and no hang-up.
		_, _ = io.WriteString(conn, put("/q/wait", 1))
		<-waiting
		_, _ = io.WriteString(conn, put("/q/wait", 2))
		proceed <- struct{}{}
		<-waiting
		if tcp, _ := conn.(*net.TCPConn); hangUp {
			_ = tcp.CloseWrite()
		} else {
			stop()
		}
		wantReplies(t, replies, "true 1", "true 2")
		if _, err := replies.ReadByte(); err != io.EOF {
			t.Errorf("after the last reply: %v", err)
		}
	}
}

func TestAHangUpIsSeenBehindFurtherRequests(t *testing.T) {
	conn, replies, _ := serve(t, func(r *http.Request) { <-r.Context().Done() })
	_, _ = io.WriteString(conn, put("/q/wait", 1)+put("/q/", 2))
	_ = conn.(*net.TCPConn).CloseWrite()
	wantReplies(t, replies, "true 1", "true 2")
}

func TestTheLastReplyBeforeAStopSaysSo(t *testing.T) {
	waiting := make(chan struct{})
	conn, replies, stop := serve(t, func(r *http.Request) {
		close(waiting)
		<-r.Context().Done()
	})
	_, _ = io.WriteString(conn, put("/q/wait", 1))
	<-waiting
	stop()
	if reply, err := io.ReadAll(replies); err != nil || !bytes.Contains(reply, []byte("\r\nConnection: close\r\n")) {
		t.Errorf("got %q, %v", reply, err)
	}
}
