package actors

import "github.com/lyra-mq/lyra/mailbox"

// This file reads the middle of a backlog, which the state machine leaves on the
// disk, back in for the requests that need it. See mailbox.Run.

// defaultWindow keeps half a MiB of a backlog's head in memory. Runs of this length
// are quick to load, and those of 100,000,000 messages take 3 MiB.
var defaultWindow = mailbox.Window{RunLength: 1024, Runs: 16}

// expiryLoads bounds the runs that one advance loads for retention. The timer brings the next.
const expiryLoads = 4

// loadRun reports whether it could read a run. If not, the store has failed, and the run stays.
func (c *core) loadRun(run mailbox.Run) bool {
	reader := c.store.NewReader()
	defer reader.Close()
	messages, err := reader.Run(c.mailbox.number, run)
	if err != nil {
		c.store.Fail(err)
		return false
	}
	c.state.LoadRun(run, messages)
	return true
}

// loadRuns loads the runs that next names, until it names none.
func (c *core) loadRuns(next func() (mailbox.Run, bool)) {
	for {
		if run, ok := next(); !ok || !c.loadRun(run) {
			return
		}
	}
}

// loadHead makes sure that the head of the backlog is in memory, and reports whether that took a load.
func (c *core) loadHead() (loaded bool) {
	for {
		if run, ok := c.state.RunAtHead(); !ok || !c.loadRun(run) {
			return loaded
		}
		loaded = true
	}
}

// loadMessage makes sure that a message is in memory, if the mailbox has it.
func (c *core) loadMessage(id mailbox.ID) {
	if run, ok := c.state.RunOf(id.Seq()); ok {
		c.loadRun(run)
	}
}

// advanceState is mailbox.State.Advance, and goes on where retention reaches a run.
func (c *core) advanceState() {
	c.state.Advance(c.now.Time)
	for n := 0; n < expiryLoads && c.loadHead(); n++ {
		c.state.Advance(c.now.Time)
	}
}

func (c *core) peek(after uint64, limit int) []mailbox.View {
	c.loadRuns(func() (mailbox.Run, bool) { return c.state.RunToPeek(after, limit) })
	return c.state.Peek(after, limit)
}

func (c *core) claim(holder mailbox.Holder, after uint64, limit int) []mailbox.View {
	c.loadRuns(func() (mailbox.Run, bool) { return c.state.RunToClaim(after, limit) })
	return c.state.Claim(c.now.Time, holder, after, limit)
}

func (c *core) removeThrough(seq uint64) {
	c.state.RemoveThrough(c.now.Time, seq)
	for c.loadHead() {
		c.state.RemoveThrough(c.now.Time, seq)
	}
}
