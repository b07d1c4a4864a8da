package replication

import (
	"testing"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
)

func TestAnUnusedMailboxWaitsForATakeWhoseLinkHasBroken(t *testing.T) {
	f := startForwarder(t, "jobs")
	direct, taken := f.holder.mailbox("jobs"), make(chan error, 1)
	waiters := func() int { waiting, _ := direct.Waiters(t.Context()); return len(waiting) }
	go func() {
		_, err := f.ByName("jobs").Take(t.Context(), actors.Take{Wait: actors.Forever})
		taken <- err
	}()
	eventually(t, "the take waits", func() bool { return waiters() == 1 })
	check(t, direct.Configure(t.Context(), func(s *mailbox.Settings) error { s.DeleteWhenUnused = new(time.Duration(0)); return nil }, nil))
	f.breakLink()
	eventually(t, "the take has ended with its session", func() bool { return waiters() == 0 })
	check(t, actors.AwaitErr(t.Context(), direct.Flush))
	put(t, direct, "job")
	f.connect()
	check(t, <-taken)
}

func TestAnUnusedMailboxWaitsForAnAgentWhoseTakeMayHaveBeenLost(t *testing.T) {
	f := startForwarder(t, "jobs")
	direct := f.holder.mailbox("jobs")
	f.breakLink()
	check(t, direct.Configure(t.Context(), func(s *mailbox.Settings) error { s.DeleteWhenUnused = new(time.Duration(0)); return nil }, nil))
	must(direct.Take(t.Context(), actors.Take{})) // which ends the wait that follows a change
	put(t, direct, "job")
	f.connect()
	takeOne(t, f.ByName("jobs"))
}
