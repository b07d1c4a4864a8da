package replication

import (
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/replication/holder"
	"github.com/lyra-mq/lyra/routing/internal/shard"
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

// A member that has been removed, and has erased its copy, is needed once more by a leader that has not heard of that.
func TestEntriesReachAMemberThatIsNoHolderAndHasNoCopy(t *testing.T) {
	n := newNet(t)
	a, removed := n.startHolders("a")[0], n.start("b", t.TempDir())
	sv := a.survey()
	sv.agents[0].Views = []holder.View{{Status: shard.Status{State: shard.Founding([]shard.Member{a.member(), removed.member()})}}}
	eventually(t, "there is a link for entries", func() bool {
		(&controller{Node: a.Node}).connectAll(sv)
		_, data := (*holderPeers)(a.Node).Links(removed.member().ID)
		return data != nil
	})
}

func TestARecoveryIncludesShardsWhoseLeaderHasNotSteppedDownYet(t *testing.T) {
	agents := newNet(t).startHolders("a", "b", "c")
	a := agents[0]
	agents[1].setCut(true)
	agents[2].setCut(true)
	eventually(t, "the links are down", func() bool { return len(a.survey().agents) == 1 })
	if result, _ := a.Recover(t.Context(), false); result.Shards != store.Shards {
		t.Errorf("it would recover %d shards", result.Shards)
	}
}

// Such members do not vote for the copy that has missed their removal, so only a recovery can go on from it.
func TestMembersThatHaveErasedTheirCopiesAreNoMajority(t *testing.T) {
	view := holder.View{Status: shard.Status{State: shard.Founding([]shard.Member{{ID: 1}, {ID: 2}, {ID: 3}})}}
	sv := &survey{plan: new(plan), agents: []*status{{member: 1, Views: []holder.View{view}}, {member: 2}, {member: 3}}}
	if sv.hasMajority(&view) {
		t.Error("one copy counts as a majority")
	}
	if sv.agents[1].Views = []holder.View{view}; !sv.hasMajority(&view) {
		t.Error("two copies do not count as a majority")
	}
}
