package routing

import (
	"log/slog"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

// warnEvery keeps a selector that fails on every message from flooding the log.
const warnEvery = 10 * time.Second

// journal is what an exchange's loops note down, in memory.
type journal struct {
	instance string
	log      *slog.Logger

	mu      sync.Mutex
	waiting map[string]time.Time
	leased  map[mailbox.ID]time.Time
	// placed has, for messages that a stop sent back half done, the legs that have their copy.
	placed    map[mailbox.ID][]int
	failures  uint64
	lastError string
	warned    map[string]time.Time
}

// await shows a loop as waiting, until the function is called.
func (j *journal) await(loop string) (over func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.waiting[loop] = time.Now()
	return func() {
		j.mu.Lock()
		defer j.mu.Unlock()
		delete(j.waiting, loop)
	}
}

// open notes that messages are leased, and returns them with what is known of them.
func (j *journal) open(deliveries []mailbox.Delivery) []*transfer {
	j.mu.Lock()
	defer j.mu.Unlock()
	transfers, now := make([]*transfer, len(deliveries)), time.Now()
	for i, d := range deliveries {
		transfers[i] = &transfer{Delivery: d, placed: j.placed[d.ID]}
		delete(j.placed, d.ID)
		j.leased[d.ID] = now
	}
	return transfers
}

// close notes the end of a lease. room bounds placed, because a message that
// another consumer takes is never seen again.
func (j *journal) close(t *transfer, moved bool, room int) {
	j.mu.Lock()
	defer j.mu.Unlock()
	delete(j.leased, t.ID)
	if !moved && len(t.placed) > 0 {
		if len(j.placed) >= room {
			clear(j.placed)
		}
		j.placed[t.ID] = t.placed
	}
}

func (j *journal) selectorFailed(destination string, err error) {
	j.mu.Lock()
	j.failures++
	j.mu.Unlock()
	j.warn("a selector failed, which counts as no", destination, err)
}

func (j *journal) warn(what, name string, err error) {
	j.mu.Lock()
	j.lastError = name + ": " + err.Error()
	due := time.Since(j.warned[what+name]) > warnEvery
	if due {
		j.warned[what+name] = time.Now()
	}
	j.mu.Unlock()
	if due {
		j.log.Warn(what, "mailbox", name, "error", err)
	}
}
