package main_test

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

func TestIdleConnectionsLeaveTheStoreItsFiles(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	if _, err := exec.LookPath("prlimit"); err != nil {
		t.Skip("this test needs prlimit")
	}
	a := agenttest.New(t)
	a.Wrapper = []string{"prlimit", "--nofile=64:64"}
	wantOneLine(t, a, "ulimit -n")
	a.Wrapper = []string{"prlimit", "--nofile=256:256"}
	a.Start()
	if !strings.Contains(a.Log(), "too low for -max-connections") {
		t.Error("the start does not say that -max-connections cannot be met")
	}
	for _, port := range []int{a.NativePort, a.TaskFluxPort, a.LinePort} {
		for range 200 {
			agenttest.Dial(t, port)
		}
	}
	if got, _ := io.ReadAll(agenttest.Dial(t, a.LinePort)); !strings.Contains(string(got), "too-many-connections") {
		t.Errorf("a surplus connection got %q", got)
	}
	// The HTTP port has kept a share. The puts make the store open new logs and tables.
	a.Want(200, "POST", "/mailbox/jobs", "")
	for range 10 {
		a.Want(200, "PUT", "/mailbox/jobs", "body="+strings.Repeat("x", 4<<20))
	}
	a.Want(200, "GET", "/backup", "")
	a.Stop()
}

// withAndWithoutTLS runs a test against two agents. dial connects to the HTTP port.
func withAndWithoutTLS(t *testing.T, args []string, test func(t *testing.T, dial func() net.Conn)) {
	t.Run("plain", func(t *testing.T) {
		t.Parallel()
		a := agenttest.Start(t, args...)
		test(t, func() net.Conn { return agenttest.Dial(t, a.HTTPPort) })
	})
	t.Run("tls", func(t *testing.T) {
		t.Parallel()
		_, certFile, keyFile := testCertificate(t)
		a := agenttest.Start(t, append([]string{"-tls-cert", certFile, "-tls-key", keyFile}, args...)...)
		test(t, func() net.Conn {
			return tls.Client(agenttest.Dial(t, a.HTTPPort), &tls.Config{InsecureSkipVerify: true})
		})
	})
}

// statusesUntilClosed reads replies until the connection ends.
func statusesUntilClosed(conn net.Conn) string {
	var statuses []string
	for in := bufio.NewReader(conn); ; {
		if _, err := in.Peek(1); err == io.EOF {
			return strings.Join(statuses, " ")
		}
		reply, err := http.ReadResponse(in, nil)
		if err != nil {
			return fmt.Sprint(statuses, err)
		}
		_, _ = io.Copy(io.Discard, reply.Body)
		_ = reply.Body.Close()
		statuses = append(statuses, fmt.Sprint(reply.StatusCode))
	}
}

const (
	healthRequest = "GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n"
	lastRequest   = "GET /health HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n"
)

func TestEmptyLinesBeforeARequestAreIgnored(t *testing.T) {
	t.Parallel()
	const head = " /mailbox/q HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
	withAndWithoutTLS(t, nil, func(t *testing.T, dial func() net.Conn) {
		conn := dial()
		_, _ = io.WriteString(conn, strings.Join([]string{
			"", "POST" + head + "Content-Length: 2\r\n\r\n{}", healthRequest,
			"PUT" + head + "Transfer-Encoding: chunked\r\n\r\n4\r\n{}\r\n\r\n0\r\n\r\n",
			"PUT" + head + "Content-Length: 2\r\n\r\n{}", "\n" + healthRequest, lastRequest,
		}, "\r\n"))
		if got := statusesUntilClosed(conn); got != "200 200 200 200 200 200" {
			t.Errorf("got %s", got)
		}
	})
}

func TestAHeadThatNeverEndsGets408(t *testing.T) {
	if testing.Short() {
		t.Skip("this test waits for timeouts")
	}
	t.Parallel()
	withAndWithoutTLS(t, []string{"-request-timeout", "3s"}, func(t *testing.T, dial func() net.Conn) {
		const poll = "POST /mailbox/q HTTP/1.1\r\nHost: localhost\r\n\r\nGET /mailbox/q?wait=3.5 HTTP/1.1\r\nHost: localhost\r\n\r\n"
		var clients sync.WaitGroup
		for sent, want := range map[string]string{
			"G":                        "408",
			"GET /health HTTP/1.1\r\n": "408",
			"GET /health HTTP/1.1\r\nHost: localhost\r\nX: ": "408",
			healthRequest + "G":                           "200 408",
			healthRequest + "GET /health HTTP/1.1\r\nHos": "200 408",
			poll + "GET /":                                "200 204 408",
			"\r\n":                                        "",
		} {
			conn := dial()
			clients.Go(func() {
				_, _ = io.WriteString(conn, sent)
				if got := statusesUntilClosed(conn); got != want {
					t.Errorf("%q: got %q, want %q", sent, got, want)
				}
			})
		}
		clients.Wait()
	})
}

// Python's http.client, for one, writes all of a request before it reads.
func TestARefusalReachesAClientThatIsStillSending(t *testing.T) {
	t.Parallel()
	upload := func(t *testing.T, conn net.Conn, header, want string) {
		_, err := io.WriteString(conn, "PUT /mailbox/q HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99000000\r\n"+header+"\r\n")
		for i := 0; i < 12 && err == nil; i++ {
			_, err = conn.Write(make([]byte, 1<<20))
			time.Sleep(80 * time.Millisecond) // to outlast net/http's half second
		}
		if got := statusesUntilClosed(conn); err != nil || got != want {
			t.Errorf("got %q after %v, want %s", got, err, want)
		}
	}
	withAndWithoutTLS(t, []string{"-max-connections", "3"}, func(t *testing.T, dial func() net.Conn) {
		tooLong, malformed := dial(), dial()
		dial()
		upload(t, dial(), "", "503")
		upload(t, tooLong, "X: "+strings.Repeat("x", 200<<10)+"\r\n", "431")
		upload(t, malformed, "no colon\r\n", "400")
	})
}

func TestPlainHTTPOnATLSPortIsToldSoAndLoggedAtABoundedRate(t *testing.T) {
	t.Parallel()
	_, certFile, keyFile := testCertificate(t)
	a := agenttest.Start(t, "-tls-cert", certFile, "-tls-key", keyFile)
	for range 20 {
		if reply := a.Want(400, "GET", "/health", ""); !strings.Contains(reply.Body, "https://") {
			t.Fatalf("got %q", reply.Body)
		}
	}
	a.Stop()
	if lines := strings.Count(a.Log(), "a TLS handshake failed"); lines == 0 || lines > 10 {
		t.Errorf("the log has %d lines for 20 failures", lines)
	}
}

func TestTheHealthFlagAsksTheRunningAgent(t *testing.T) {
	t.Parallel()
	_, certFile, keyFile := testCertificate(t)
	users := tempFile(t, "lyra.toml", `users.ann.password = "a"`)
	for _, args := range [][]string{nil, {"-tls-cert", certFile, "-tls-key", keyFile, "-config", users}} {
		a := agenttest.Start(t, args...)
		probe := agenttest.New(t, append(args, "-health")...)
		probe.HTTPPort = a.HTTPPort
		if status, out := probe.Run(); status != 0 || out != "green\n" {
			t.Errorf("%v: status %d and %q", args, status, out)
		}
		a.Stop()
		wantOneLine(t, probe, "refused")
	}
}

func TestAConsumerThatIsCutOffLosesItsMessagesToOthers(t *testing.T) {
	if testing.Short() {
		t.Skip("this test waits for TCP's timeouts")
	}
	t.Parallel()
	agenttest.InSandbox(t, func(agenttest.Sandbox) {
		a := agenttest.Start(t)
		for _, name := range []string{"idle", "busy"} {
			a.Want(200, "POST", "/mailbox/"+name, "")
			a.Want(200, "PUT", "/mailbox/"+name, "body=x")
			_, _ = io.WriteString(agenttest.Dial(t, a.LinePort), "c consume "+name+" --manual-ack\n")
			agenttest.Eventually(t, "the consumer holds its message", func() bool { return a.Stats(name).Leased == 1 })
		}
		rules := fmt.Sprintf("add rule inet test cuts tcp dport %d drop; add rule inet test cuts tcp sport %[1]d drop", a.LinePort)
		noError(t, exec.Command("nft", rules).Run())
		a.Want(200, "PUT", "/mailbox/busy", "body=y")
		agenttest.Eventually(t, "the messages are ready again", func() bool {
			time.Sleep(200 * time.Millisecond)
			return a.Stats("idle").Ready == 1 && a.Stats("busy").Ready == 2
		})
	})
}
