package main_test

import (
	"io"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

func TestLineKeepsItsPromisesThroughAKill(t *testing.T) {
	a := agenttest.Start(t)
	c := pairDial(t, a.LinePort)
	c.do("c consume q e --manual-ack\nm1 publish e acked\nm2 publish e held\n", "c ok m1 event=e acked\nc ok m2 event=e held\n")
	c.do("r reject c m2\n", "c ok m2 event=e,retry=1 held\n")
	c.do("a ack --confirm c m1\n", "a ok \n")
	a.Kill()

	a.Start()
	// The delivery that the kill cut short was never written down, so it is not counted.
	pairDial(t, a.LinePort).do("m3 publish e new\nc consume q\n", "c ok m2 event=e,retry=1 held\nc ok m3 event=e new\n")
}

func TestLineConsumerThatLeftDuringAStallTakesNothingWithIt(t *testing.T) {
	t.Parallel()
	if runtime.GOOS != "linux" {
		t.Skip("only Linux tells of a hang-up behind unread bytes")
	}
	a := agenttest.Start(t)
	a.Want(200, "POST", "/mailbox/jobs", "")
	a.Want(200, "PUT", "/mailbox/jobs", "body=kept")
	a.Freeze()
	conn := agenttest.Dial(t, a.LinePort)
	_, _ = io.WriteString(conn, "c consume jobs\n"+strings.Repeat("a ack c m\n", 3000)) // which keep the reader from the end
	noError(t, conn.Close())
	a.Signal(syscall.SIGCONT)
	agenttest.Eventually(t, "the consumer has had the message, and gone", func() bool {
		s := agenttest.Get[struct {
			Leased int
			Totals struct{ Takes int }
		}](a, "/mailbox/jobs/stats")
		return s.Totals.Takes > 0 && s.Leased == 0
	})
	a.ComesToHold("jobs", "kept")
}

func TestACleanStopDoesNotMakeAQueueUnused(t *testing.T) {
	t.Parallel()
	a := agenttest.Start(t)
	a.Want(200, "POST", "/mailbox/q", "")
	pairDial(t, a.LinePort).do("c consume q --manual-ack --delete-queue-when-unused\np ping\n",
		"c ok --update q --delete-queue-when-unused --manual-ack\np ok \n")
	a.Want(200, "PUT", "/mailbox/q", "body=kept")
	a.Stop()
	a.Start()
	a.ComesToHold("q", "kept")
}
