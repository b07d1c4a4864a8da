package replication

import (
	"os"
	"testing"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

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
	if beforeThePlan := (identity{Member: 7}); !beforeThePlan.hasForgotten(mark{Member: 7, Run: 1, RunID: 10}, 25) {
		t.Error("an agent without a run has not forgotten one")
	}
}

// foundInSecret has the first of three agents make the first plan, and stops the other two before they hear of it.
func foundInSecret(n *testNet) (a, b, c *testAgent) {
	t := n.t
	a, b, c = n.start("a", t.TempDir()), n.start("b", t.TempDir()), n.start("c", t.TempDir())
	setSecretive := func(secretive bool) {
		n.mu.Lock()
		defer n.mu.Unlock()
		a.secretive = secretive
	}
	setSecretive(true)
	check(t, a.found(t.Context(), wish{Holders: []string{"a", "b", "c"}}))
	b.kill()
	c.kill()
	setSecretive(false)
	return a, b, c
}

func TestFoundersThatRestartBeforeTheyHaveThePlanKeepTheirIDs(t *testing.T) {
	a, b, c := foundInSecret(newNet(t))
	for _, founder := range []*testAgent{b, c} {
		if founder.restart().member() != founder.member() {
			t.Fatalf("%s is not the member that the plan names", founder.name)
		}
	}
	a.awaitHealthy()
}

func TestAFounderThatGoesBackToBeforeThePlanTakesANewID(t *testing.T) {
	n := newNet(t)
	a, b, c := foundInSecret(n)
	old := t.TempDir()
	check(t, os.CopyFS(old, os.DirFS(c.dir)))
	b.restart()
	c = c.restart()
	a.awaitHealthy()
	c.stop()

	// It must not found the shards a second time, even for a moment.
	back := n.start("c", old)
	if back.member() == c.member() {
		t.Fatal("it goes on under the member ID whose promises it has forgotten")
	}
	back.awaitHealthy()
}

func TestASalvagedHolderThatHasLostThePlanTakesANewID(t *testing.T) {
	agents := newNet(t).startHolders("a", "b", "c")
	put(t, agents[0].declare("jobs", mailbox.Settings{}), "job")
	c := agents[2]
	c.stop()
	st, self := must(store.Open(store.Options{Dir: c.dir})), *c.self.Load()
	self.Restores = "those before the salvage"
	b := st.NewBatch()
	b.SetRow(store.Replication, identityRow, encodeRow(&self))
	b.DeleteRow(store.Replication, planRow)
	check(t, st.Sync(b))
	check(t, st.Close())

	salvaged := c.restart()
	if salvaged.member() == c.member() {
		t.Fatal("it goes on under its old member ID")
	}
	salvaged.awaitHealthy()
	wantBodies(t, salvaged.mailbox("jobs"), "job")
}
