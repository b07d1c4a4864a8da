package main_test

import (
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
