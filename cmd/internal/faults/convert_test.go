package faults

import (
	"context"
	"strings"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// This file converts local mailboxes to replicated ones while a fault happens.

// addConvertible starts a log and a work flow on local mailboxes. The work flow has no
// groups: one whose message is leased during a conversion can be overtaken by newer puts.
func (w *workload) addConvertible(home *agenttest.Agent, through []*agenttest.Agent) []*flow {
	log, work := w.addLog("converted-log", home, through), w.addWork("converted-work", home, through)
	w.addKeyedProducer(log, through)
	w.addProducer(log, w.next(through), "group", func(ctx context.Context, c *faultClient) { c.produceGroup(ctx) })
	return []*flow{log, work}
}

// convertDuring converts a flow's mailbox just before an agent gets a fault, or while it has it.
// The outboxes are empty before and after, which bounds the puts that the conversion may double or reorder.
func (c *faultCluster) convertDuring(f *flow, harm fault, a *agenttest.Agent) {
	c.awaitHealthy()
	began := time.Now()
	agenttest.Drained(c.agents...)

	const settings = `{"replicated":true}`
	var request sync.WaitGroup
	convert := func() {
		c.note("convert %s on %s", f.entry, f.home.Name)
		request.Go(func() { _, _ = f.home.Try("POST", "/mailbox/"+f.entry, settings) }) // The fault may fail it.
	}
	if c.rng.IntN(2) == 0 {
		c.load.burst(convert)
		c.inject(harm, a, c.linger)
	} else {
		c.inject(harm, a, func() {
			c.load.burst(convert)
			c.linger()
		})
	}
	request.Wait()

	c.awaitHealthy()
	agenttest.Eventually(c.t, f.entry+" is converted", func() bool {
		reply, _ := f.home.Try("POST", "/mailbox/"+f.entry, settings)
		return reply.Status == 200
	})
	for _, other := range c.agents {
		agenttest.Eventually(c.t, other.Name+" knows that "+f.entry+" is replicated", func() bool {
			reply, _ := other.Try("GET", "/mailbox/"+f.entry+"/stats", "")
			return reply.Status == 200 && strings.Contains(reply.Body, `"leader"`)
		})
	}
	// An agent that is killed just as it has finished never says so. If it has not finished, the audit finds messages lost.
	for end := time.Now().Add(agenttest.Patience / 2); !hasHandedOver(f.home, f.entry) && time.Now().Before(end); {
		time.Sleep(20 * time.Millisecond)
	}
	agenttest.Drained(c.agents...)
	c.note("converted %s", f.entry)

	during := interval{began, time.Now()}
	f.allow = allowances{newIDs: true, disorderDuring: during, copiesDuring: during, exactLanes: c.exactLanes(f.home, harm, a)}
}

// exactLanes returns the lanes whose puts a conversion on home must store once, though an agent has a fault.
// Each agent's puts without a key are a lane. Those in an outbox can double only if their sender takes home for dead or cut off.
// A put with a key has a lane of its own, since its repeat can always overtake the key.
func (c *faultCluster) exactLanes(home *agenttest.Agent, harm fault, a *agenttest.Agent) (lanes []string) {
	if a == home || harm.isOneOf(faultPause, faultIsolate, faultMute, faultDeafen, faultCutLink, faultKillTwo, faultKillAll) {
		return []string{home.Name}
	}
	for _, sender := range c.agents {
		lanes = append(lanes, sender.Name)
	}
	return lanes
}

// hasHandedOver reports whether an agent has logged that it deleted its local mailbox of a replicated name.
func hasHandedOver(a *agenttest.Agent, name string) bool {
	return strings.Contains(a.Log(), `handed over" mailbox=`+name+"\n")
}
