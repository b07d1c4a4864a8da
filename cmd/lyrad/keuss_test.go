package main_test

import (
	"fmt"
	"net"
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
