package main_test

import (
	"testing"

	"github.com/lyra-mq/lyra/binproto/client"
	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

func init() {
	pairProtocols = append(pairProtocols, pairProtocol{"native", nativePairPut, nativePairTake})
}

func nativePairPut(t *testing.T, a *agenttest.Agent, mailbox, body string) {
	_, err := nativeDial(t, a, client.Options{}).Put(t.Context(), mailbox, client.Message{Body: []byte(body)})
	noError(t, err)
}

func nativePairTake(t *testing.T, a *agenttest.Agent, mailbox string) string {
	d, err := nativeDial(t, a, client.Options{}).Take(t.Context(), mailbox, 0)
	noError(t, err)
	noError(t, d.Ack(t.Context()))
	return string(d.Body)
}
