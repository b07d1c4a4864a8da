package main_test

import (
	"bufio"
	"io"
	"net"
	"testing"

	"github.com/lyra-mq/lyra/binproto/client"
	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

func TestAStopMakesNoDeadLettersOfWhatConnectionsHold(t *testing.T) {
	if testing.Short() {
		t.Skip("this test builds and restarts an agent")
	}
	a := agenttest.Start(t)
	succeeds := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	c, err := client.Dial(t.Context(), agenttest.Address(a.NativePort), client.Options{})
	succeeds(err)
	defer func() { _ = c.Close() }()
	succeeds(c.Declare(t.Context(), "dead", client.Settings{}))
	succeeds(c.Declare(t.Context(), "q", client.Settings{MaxDeliveries: 1, DeadLetter: "dead"}))
	const messages = 50
	_, err = c.PutBatch(t.Context(), "q", make([]client.Message, messages))
	succeeds(err)

	// The Go client and a TaskFlux client hold one each, and an MQKS consumer the rest.
	_, err = c.Take(t.Context(), "q", 0)
	succeeds(err)
	send := func(port int, request string) *bufio.Reader {
		conn, err := net.Dial("tcp", agenttest.Address(port))
		succeeds(err)
		t.Cleanup(func() { _ = conn.Close() })
		_, err = io.WriteString(conn, request)
		succeeds(err)
		return bufio.NewReader(conn)
	}
	_, err = send(a.TaskFluxPort, "ANB\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x00CD\x01q\x00\x00\x00\x00").Peek(7)
	succeeds(err)
	send(a.LinePort, "c consume q --manual-ack\n")
	agenttest.Eventually(t, "all are held", func() bool { return a.Stats("q").Leased == messages })

	a.Stop()
	a.Start()
	if ready, dead := a.Stats("q").Ready, a.Stats("dead").Ready; ready != messages || dead != 0 {
		t.Errorf("%d are ready, and %d are dead letters", ready, dead)
	}
}
