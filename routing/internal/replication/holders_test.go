package replication

import (
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

// keepOnly stops all holders but one, and recovers from that one's copies, to show what they hold.
func keepOnly(t *testing.T, a *testAgent, others ...*testAgent) {
	t.Helper()
	if _, err := a.Recover(t.Context(), true); !errors.Is(err, mailbox.ErrInUse) {
		t.Fatalf("a recovery with a majority: %v", err)
	}
	for _, other := range others {
		other.kill()
	}
	eventually(t, "no shard has a leader", func() bool { r := a.Report(); return r.ShardsWithoutLeader == r.Shards })
	if _, err := a.Recover(t.Context(), false); err == nil || !strings.Contains(err.Error(), "--accept-loss") {
		t.Fatalf("a recovery that accepts no loss: %v", err)
	}
	_, err := a.Recover(t.Context(), true)
	check(t, err)
}

func TestAnEmptyHolderIsRefilled(t *testing.T) {
	n := newNet(t)
	agents := n.startHolders("a", "b", "c")
	bodies := append(numbered("job", 100), strings.Repeat("large ", 500_000)) // so that one snapshot needs tables
	put(t, agents[0].declare("jobs", mailbox.Settings{}), bodies...)
	agents[2].kill()
	c := n.start("c", t.TempDir())
	c.awaitHealthy()
	keepOnly(t, c, agents[:2]...)
	wantBodies(t, c.mailbox("jobs"), bodies...)
}

func TestAHolderThatWentBackIsRefilled(t *testing.T) {
	n := newNet(t)
	agents := n.startHolders("a", "b", "c")
	m := agents[0].declare("jobs", mailbox.Settings{})
	put(t, m, "acked", "before")
	agents[2].stop()
	old := t.TempDir()
	check(t, os.CopyFS(old, os.DirFS(agents[2].dir)))

	c := agents[2].restart()
	c.awaitHealthy()
	member := c.member()
	check(t, settle(t, m, takeOne(t, m), mailbox.Ack))
	put(t, m, "after")
	c.stop()

	c = n.start("c", old)
	c.awaitHealthy()
	if c.member() == member {
		t.Error("it goes on under the member ID whose promises it has forgotten")
	}
	keepOnly(t, c, agents[:2]...)
	wantBodies(t, c.mailbox("jobs"), "before", "after")
}

func TestHoldersChangeWithoutLoss(t *testing.T) {
	n := newNet(t)
	agents := append(n.startHolders("a"), n.start("b", t.TempDir()), n.start("c", t.TempDir()), n.start("d", t.TempDir()), n.start("e", t.TempDir()))
	names := numbered("jobs", 8)
	for _, name := range names {
		put(t, agents[0].declare(name, mailbox.Settings{}), name)
	}
	for _, holders := range [][]string{{"a", "b", "c", "d", "e"}, {"c", "d", "e"}} {
		check(t, agents[1].SetHolders(t.Context(), holders, nil))
		agents[1].awaitHealthy()
	}
	eventually(t, "the old holders have erased their copies", func() bool {
		return len(agents[0].holder.Load().Views())+len(agents[1].holder.Load().Views()) == 0
	})
	agents[0].kill()
	agents[2].kill()
	for _, name := range names {
		wantBodies(t, agents[1].mailbox(name), name)
	}
}

func TestASpareReplacesADeadHolder(t *testing.T) {
	n := newNet(t)
	n.replaceAfter = time.Second
	agents := n.startHolders("a", "b", "c", "d")
	put(t, agents[0].declare("jobs", mailbox.Settings{}), "job")
	agents[3].kill()
	eventually(t, "the dead holder has no copies", func() bool {
		r := agents[0].Report()
		return r.Healthy && r.Holders[3].Copies == 0
	})
	agents[2].kill()
	wantBodies(t, agents[0].mailbox("jobs"), "job")
}

func TestAMajorityThatReturnsAfterARecoveryIsRefilled(t *testing.T) {
	agents := newNet(t).startHolders("a", "b", "c")
	m := agents[0].declare("jobs", mailbox.Settings{})
	put(t, m, "before")
	agents[0].awaitHealthy()
	keepOnly(t, agents[0], agents[1:]...)
	put(t, m, "after")
	b, c := agents[1].restart(), agents[2].restart()
	b.awaitHealthy()
	agents[0].kill()
	wantBodies(t, c.mailbox("jobs"), "before", "after")
}

func TestHistoryShowsWhatWasForgotten(t *testing.T) {
	self := identity{Member: 7, Retired: []uint64{5}, Runs: []run{{Number: 3, ID: 30, Found: 10}, {Number: 4, ID: 40, Found: 20}}}
	for seen, want := range map[mark]bool{
		{}: false,
		{Member: 7, Run: 3, RunID: 30, Synced: 20}:  false,
		{Member: 7, Run: 3, RunID: 30, Synced: 21}:  true,
		{Member: 7, Run: 4, RunID: 40, Synced: 25}:  false,
		{Member: 7, Run: 4, RunID: 40, Synced: 26}:  true,
		{Member: 7, Run: 4, RunID: 41}:              true,
		{Member: 7, Run: 5, RunID: 50}:              true,
		{Member: 8, Run: 4, RunID: 40}:              true,
		{Member: 5, Run: 9, RunID: 90, Synced: 999}: false,
	} {
		if got := self.hasForgotten(seen, 25); got != want {
			t.Errorf("%+v: got %v", seen, got)
		}
	}
}
