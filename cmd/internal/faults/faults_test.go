package faults

import (
	"flag"
	"slices"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

var (
	faultsFor  = flag.Duration("faults", 0, "keep TestFaults going for this long")
	faultsSeed = flag.Uint64("seed", 1, "the seed of the fault tests' choices")
)

var (
	// passingFaults leave an agent's disk as it was. diskFaults take what only that agent had.
	passingFaults = []fault{
		faultKill, faultStop, faultPause, faultIsolate, faultMute, faultDeafen, faultCutLink, faultKillTwo, faultKillAll, faultLowDisk, faultFullDisk,
	}
	diskFaults = []fault{faultDestroy, faultFlipBit, faultOlderDisk}
)

// TestFaults drives every protocol against local and replicated mailboxes, with groups,
// idempotency keys, FIFO queues, dead letters and an exchange, on three holders and an agent that
// holds nothing. One fault follows another, mostly before the cluster has got over the last.
// After each round of every fault it accounts for every put and ack.
// A long run also has dead letters and redrives that are refused, and conversions.
func TestFaults(t *testing.T) {
	withFaultCluster(t, "a b c d", func(c *faultCluster) {
		tally := faultTally{faults: map[string]int{}}
		for end := time.Now().Add(*faultsFor); c.loads == 0 || time.Now().Before(end); {
			c.faultRound(&tally)
			t.Logf("seed %d: %d faults, %d conversions, %d confirmed puts, %d confirmed acks", *faultsSeed, tally.total, tally.conversions, tally.puts, tally.acks)
		}
		t.Log(tally.faults)
	})
}

type faultTally struct {
	faults                         map[string]int
	total, conversions, puts, acks int
}

// faultRound gives one holder the faults that take its disk. Local mailboxes and
// outboxes do not outlive those, so in this round only the other agents have any.
func (c *faultCluster) faultRound(tally *faultTally) {
	victim := c.holders[c.loads%len(c.holders)]
	work, exchange := c.startReplicated()
	exchange.allowRepeats()
	keepers := c.others(victim)
	home := c.anyOf(keepers)
	c.load.addQueues("local-", home, keepers)
	c.load.addFIFO("local-", home, keepers)
	var convertible []*flow
	if *faultsFor > 0 {
		c.load.addLimited(c.agents)
		convertible = c.load.addConvertible(home, keepers)
	}
	c.load.awaitEveryClient()

	faults := slices.Concat(passingFaults, diskFaults)
	if *faultsFor > 0 { // so that less of a long run goes on audits
		faults = slices.Concat(faults, faults, passingFaults)
	}
	c.rng.Shuffle(len(faults), func(i, j int) { faults[i], faults[j] = faults[j], faults[i] })
	conversions := map[int]*flow{} // by the fault that each meets
	for i, f := range convertible {
		share := len(faults) / len(convertible)
		conversions[i*share+c.rng.IntN(share)] = f
	}
	leader := c.leaderOf(work.entry)
	c.outage(c.agents, func() {
		for i, f := range faults {
			a := c.anyOf(append([]*agenttest.Agent{leader}, c.agents...))
			if f.isOneOf(diskFaults...) {
				a = victim
			} else if conversions[i] != nil && c.rng.IntN(2) == 0 {
				a = home
			}
			if converted := conversions[i]; converted != nil {
				c.convertDuring(converted, f, a)
				tally.conversions++
			} else {
				c.inject(f, a, c.linger)
			}
			tally.faults[f.name]++
			tally.total++
		}
		c.awaitHealthy()
		c.load.awaitProgress()
		c.load.settle(c.agents)
	})
	c.audit()
	for _, a := range c.agents {
		a.ComesToHold(":undeliverable")
	}
	for _, f := range c.load.flows {
		puts, repeats, acks := f.counts()
		if f.repeated && repeats == 0 { // A repeat may fail unnoticed, so that could hide any double.
			c.t.Errorf("no repeat of a put to %s was confirmed", f.entry)
		}
		tally.puts, tally.acks = tally.puts+puts, tally.acks+acks
	}
	c.load.remove(c.agents)
}

// linger lets a fault last for a random time, which is often just about that of an election.
// A long run sometimes waits until requests have timed out, and the agents count each other as dead.
func (c *faultCluster) linger() {
	most := []time.Duration{200 * time.Millisecond, 1600 * time.Millisecond}[c.rng.IntN(2)]
	if *faultsFor > 0 && c.rng.IntN(40) == 0 {
		most = 14 * time.Second
	}
	time.Sleep(time.Duration(c.rng.Int64N(int64(most))))
}
