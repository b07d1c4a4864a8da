package main_test

import (
	"fmt"
	"io"
	"net"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// A pop acks what it has written, so one that outlived its client would lose a message.
func TestKeussPopEndsWithItsClient(t *testing.T) {
	t.Parallel()
	const (
		pop     = "GET /q/default/jobs HTTP/1.1\r\nHost: localhost\r\n"
		notHere = "Connection: close\r\n" // which leaves a request to net/http's server
	)
	a := agenttest.Start(t)
	a.Want(200, "POST", "/mailbox/jobs", "")
	for _, request := range []string{
		pop + "\r\n",
		pop + "\r\n" + pop + "\r\n",
		pop + "Content-Length: 2\r\n\r\n{}",
		pop + notHere + "\r\n",
		pop + notHere + "Content-Length: 2\r\n\r\n{}",
		pop + "Transfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
	} {
		conn, err := net.Dial("tcp", agenttest.Address(a.HTTPPort))
		if err != nil {
			t.Fatal(err)
		}
		_, _ = conn.Write([]byte(request))
		agenttest.Eventually(t, "the pop waits", func() bool { return a.Stats("jobs").Waiters == 1 })
		_ = conn.Close()
		agenttest.Eventually(t, fmt.Sprintf("%q has ended", request), func() bool { return a.Stats("jobs").Waiters == 0 })
	}
	a.Want(200, "PUT", "/q/default/jobs", "kept")
	a.Want(200, "GET", "/q/default/jobs?to=0", "")
}

func TestKeussPauseAndResumeReachGroupsOnOtherAgents(t *testing.T) {
	t.Parallel()
	agents := agenttest.Cluster(t, "a", "b")
	a, b := agents[0], agents[1]
	b.Want(200, "PUT", "/q/default/news?groups=far", "hello")
	agenttest.Converge(a, b)
	for _, verb := range []string{"pause", "resume"} {
		a.Want(201, "PATCH", "/q/default/news/"+verb, "")
		agenttest.Eventually(t, "the group has the "+verb, func() bool {
			return agenttest.Get[struct{ Paused bool }](b, "/q/default/news/status?group=far").Paused == (verb == "pause")
		})
	}
}

func TestKeussPopSparesTheMessageOfAClientThatLeftUnnoticed(t *testing.T) {
	t.Parallel()
	if runtime.GOOS != "linux" {
		t.Skip("only Linux tells of a hang-up behind unread bytes")
	}
	const health = "GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n"
	a := agenttest.Start(t)
	for i, header := range []string{"", "Pragma: no-cache\r\n"} { // the second is for net/http's server
		name := fmt.Sprint("jobs", i)
		pop := "GET /q/default/" + name + " HTTP/1.1\r\nHost: localhost\r\n" + header + "\r\n"
		kept := func(n int) {
			t.Helper()
			agenttest.Eventually(t, "the pops have ended", func() bool { s := a.Stats(name); return s.Leased+s.Waiters == 0 })
			if got := len(a.Messages(name)); got != n {
				t.Fatalf("%q: %d of %d messages are left", pop, got, n)
			}
		}

		// The hang-up is behind more requests than the agent reads ahead.
		a.Want(200, "POST", "/mailbox/"+name, "")
		conn := agenttest.Dial(t, a.HTTPPort)
		_, _ = io.WriteString(conn, pop)
		agenttest.Eventually(t, "the pop waits", func() bool { return a.Stats(name).Waiters == 1 })
		_, _ = io.WriteString(conn, strings.Repeat(health, 300))
		noError(t, conn.Close())
		a.Want(200, "PUT", "/q/default/"+name, "kept")
		kept(1)

		// Clients gave up while the agent stalled.
		a.Want(200, "PUT", "/mailbox/"+name, "["+strings.Repeat("{},", 18)+"{}]")
		a.Freeze()
		for range 20 {
			conn := agenttest.Dial(t, a.HTTPPort)
			_, _ = io.WriteString(conn, pop)
			noError(t, conn.Close())
		}
		a.Signal(syscall.SIGCONT)
		a.Want(204, "GET", "/mailbox/:default?wait=0.5", "") // time for them to begin
		kept(20)
	}
}
