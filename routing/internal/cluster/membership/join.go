package membership

import (
	"math/rand/v2"
	"strings"
	"sync"
	"time"
)

const (
	joinTimeout = 3 * time.Second
	// firstJoin is how long Start waits for the other agents.
	firstJoin = time.Second
	healEvery = time.Second
	// healAtOnce bounds the attempts in one round, whatever the number of dead agents.
	healAtOnce = 4
)

// joiner keeps trying to join the agents that are not members: the -join addresses that
// have not answered yet, and those that were members once. memberlist forgets a
// dead member, so without this a healed partition would stay two clusters.
type joiner struct {
	*Node

	mu     sync.Mutex
	seeds  map[string]bool
	trying map[string]bool
}

// join waits a moment for the first round, so that an agent which has just
// started knows the cluster.
func (n *Node) join() *joiner {
	j := &joiner{Node: n, seeds: map[string]bool{}, trying: map[string]bool{}}
	for _, seed := range n.config.Join {
		j.seeds[seed] = true
	}
	select {
	case <-j.round():
	case <-time.After(firstJoin):
	}
	return j
}

// run makes the further rounds, and gives the router actor its ticks.
func (j *joiner) run() {
	ticker := time.NewTicker(healEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			j.round()
			j.Post(j.tick)
		case <-j.ctx.Done():
			return
		}
	}
}

// round starts some attempts, and returns a channel that closes when all have ended.
func (j *joiner) round() <-chan struct{} {
	j.mu.Lock()
	defer j.mu.Unlock()
	var addresses []string
	for seed := range j.seeds {
		addresses = append(addresses, seed)
	}
	for _, absent := range j.Members(false) {
		addresses = append(addresses, absent.Gossip)
	}
	rand.Shuffle(len(addresses), func(a, b int) { addresses[a], addresses[b] = addresses[b], addresses[a] })
	var attempts sync.WaitGroup
	for _, address := range addresses[:min(len(addresses), healAtOnce)] {
		if !j.trying[address] {
			j.trying[address] = true
			attempts.Go(func() { j.try(address) })
		}
	}
	ended := make(chan struct{})
	go func() {
		attempts.Wait()
		close(ended)
	}()
	return ended
}

func (j *joiner) try(address string) {
	_, err := j.members.Join([]string{address})
	j.mu.Lock()
	defer j.mu.Unlock()
	delete(j.trying, address)
	switch {
	case err == nil:
		delete(j.seeds, address)
	case j.seeds[address] && strings.Contains(strings.ToLower(err.Error()), "crypt"):
		j.warnings.Warn("cannot join: the other agent has another cluster key", "address", address)
	case j.seeds[address] && j.members.NumMembers() <= 1:
		j.warnings.Warn("cannot join yet, and will keep trying", "address", address, "error", strings.Join(strings.Fields(err.Error()), " "))
	}
}
