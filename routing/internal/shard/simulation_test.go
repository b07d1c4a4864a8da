package shard

import (
	"errors"
	"flag"
	"fmt"
	"testing"
)

// The simulation runs real Replicas on simulated disks, clocks and networks. One
// seed gives one history: some seconds of faults under load, and then calm until
// the shard has healed. world_test.go has the faults, host_test.go the holders,
// and clients_test.go the load and what it checks.

var (
	histories = flag.Int("histories", 2000, "the number of histories to simulate")
	firstSeed = flag.Uint64("seed", 1, "the seed of the first history")
	trace     = flag.Bool("trace", false, "print every event of the simulation; use it with -histories 1")
)

// The ways in which a history can fail.
var (
	errLost       = errors.New("a confirmed message is lost")
	errReturned   = errors.New("an acked message has returned")
	errTwice      = errors.New("a message is stored twice")
	errDiverged   = errors.New("the copies differ")
	errTwoLeaders = errors.New("a leader serves during another's lease")
	errStuck      = errors.New("the shard does not heal")
	errContract   = errors.New("a Replica broke its contract with the Host")
)

// defect is a mistake that the simulated holders make on purpose, to show that the checks can fail.
type defect int

const (
	noDefect defect = iota
	// noMajority confirms a write once the leader alone has synced it.
	noMajority
	// noLeaseCheck answers from a leader's memory without a look at its lease.
	noLeaseCheck
	// noSync calls Replica.Synced for writes that a crash can still lose.
	noSync
	// stoppedClock stops a holder's clock while it is paused.
	stoppedClock
)

func TestSimulation(t *testing.T) {
	const parts = 4
	n := *histories
	if testing.Short() {
		n = min(n, 200)
	}
	for part := range min(parts, n) {
		t.Run(fmt.Sprint(part), func(t *testing.T) {
			t.Parallel()
			total, ran, failures := tally{}, 0, 0
			for i := part; i < n && failures < 3; i += parts {
				seed := *firstSeed + uint64(i)
				w := newWorld(seed, noDefect)
				if err := w.run(); err != nil {
					failures++
					t.Errorf("-seed %d -histories 1 -trace: %v", seed, err)
				}
				for what, count := range w.tally {
					total[what] += count
				}
				ran++
			}
			t.Logf("%d histories: %v", ran, total)
			for _, what := range tallied {
				if total[what] == 0 && ran >= 50 {
					t.Errorf("%d histories had no %s", ran, what)
				}
			}
		})
	}
}

func TestTheSimulationFindsDefects(t *testing.T) {
	for name, test := range map[string]struct {
		defect defect
		want   error
	}{
		"no wait for a majority":      {noMajority, errLost},
		"no check of the lease":       {noLeaseCheck, errReturned},
		"no sync":                     {noSync, errLost},
		"a clock that stops in pause": {stoppedClock, errTwoLeaders},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			for seed := range uint64(500) {
				if err := newWorld(seed, test.defect).run(); errors.Is(err, test.want) {
					t.Logf("seed %d: %v", seed, err)
					return
				}
			}
			t.Errorf("no history ended with %q", test.want)
		})
	}
}

func TestASeedGivesOneHistory(t *testing.T) {
	for seed := range uint64(10) {
		var outcomes [2]string
		for i := range outcomes {
			w := newWorld(seed, noDefect)
			outcomes[i] = fmt.Sprint(w.run(), w.now, w.scheduled, w.tally, w.applied)
		}
		if outcomes[0] != outcomes[1] {
			t.Errorf("seed %d:\n%s\n%s", seed, outcomes[0], outcomes[1])
		}
	}
}
