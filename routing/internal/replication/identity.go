package replication

import (
	"encoding/json"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/lyra-mq/lyra/mailbox/store"
)

// A data directory cannot tell that it has been put back to an earlier state, but
// the other agents can. Each remembers how far it has seen this one get, as a mark,
// and says so before the two exchange anything else. If the directory's own history
// does not hold that mark, it has forgotten votes or entries, and must take a new member ID.

// identity is who this agent is to the shards. It is a row of store.Replication.
type identity struct {
	Member uint64 `json:"member"`
	// Retired is its latest earlier member IDs. Marks that were made under them no longer count.
	Retired []uint64 `json:"retired,omitempty"`
	// Restores is store.Store.Restores as of the last run.
	Restores string `json:"restores,omitempty"`
	// Runs is the latest starts of the agent, oldest first.
	Runs []run `json:"runs,omitempty"`
	// Uninformed is set from the taking of a member ID until every shard's leader has
	// sent its catalog. Until then the disk may lack any replicated mailbox or binding.
	Uninformed bool `json:"uninformed,omitempty"`
}

// keptHistory bounds Retired and Runs.
const keptHistory = 64

type run struct {
	Number uint64 `json:"number"`
	// ID is random. Two runs that began from the same state have the same Number.
	ID uint64 `json:"id"`
	// Found is the number of commits that the run found on the disk, which is where the one before it ended.
	Found uint64 `json:"found"`
}

// mark is a point in another agent's history.
type mark struct {
	Member uint64 `json:"member"`
	Run    uint64 `json:"run"`
	RunID  uint64 `json:"run_id"`
	// Synced is the number of a commit of that run.
	Synced uint64 `json:"synced"`
}

// newMemberID avoids the IDs to which the library gives a meaning: zero, and the highest two.
func newMemberID() uint64 { return rand.Uint64()>>1 + 1 }

func keepLatest[T any](list []T, latest T) []T {
	return append(slices.Clone(list[max(len(list)+1-keptHistory, 0):]), latest)
}

func (id identity) current() run {
	if len(id.Runs) == 0 {
		return run{}
	}
	return id.Runs[len(id.Runs)-1]
}

func (id identity) nextRun(st *store.Store) identity {
	id.Runs = keepLatest(id.Runs, run{Number: id.current().Number + 1, ID: rand.Uint64(), Found: st.CommitsAtOpen()})
	return id
}

func (id identity) asNewMember() identity {
	id.Retired, id.Member, id.Uninformed = keepLatest(id.Retired, id.Member), newMemberID(), true
	return id
}

// hasForgotten reports whether another agent has seen this one at a point that is
// not in its history. commits is the number of the store's last commit.
func (id identity) hasForgotten(seen mark, commits uint64) bool {
	switch {
	case seen.Run == 0 || slices.Contains(id.Retired, seen.Member):
		return false
	case len(id.Runs) == 0: // it is back at a time before it had a plan
		return true
	case seen.Run < id.Runs[0].Number:
		return false
	}
	i := int(min(seen.Run-id.Runs[0].Number, uint64(len(id.Runs))))
	if i == len(id.Runs) || id.Runs[i].ID != seen.RunID || seen.Member != id.Member {
		return true
	}
	if i+1 < len(id.Runs) {
		commits = id.Runs[i+1].Found
	}
	return seen.Synced > commits
}

// The keys of the rows of store.Replication, whose values are JSON.
const (
	identityRow = "identity"
	planRow     = "plan"
	// markRow and another agent's identity are the key of a mark.
	markRow = "mark/"
	// gatewayRow is there, without a value, while the gateway is open.
	gatewayRow = "gateway"
)

func (n *Node) loadRows() error {
	self := &identity{Member: newMemberID()}
	n.self.Store(self)
	reader := n.config.Store.NewReader()
	defer reader.Close()
	err := reader.Rows(store.Replication, func(key string, value []byte) error {
		switch agent, isMark := strings.CutPrefix(key, markRow); {
		case isMark:
			return json.Unmarshal(value, &n.peers.get(agent).mark)
		case key == identityRow:
			return json.Unmarshal(value, self)
		case key == gatewayRow:
			n.gateway.open.Store(true)
		case key == planRow:
			p, err := parsePlan(value)
			n.plan.Store(p)
			return err
		}
		return nil
	})
	// Also without a plan: a founder saves its ID before it has one, and a salvage can lose either row.
	if restores, planned := n.config.Store.Restores(), n.plan.Load() != nil; err == nil && self.Restores != restores {
		if planned {
			n.config.Log.Warn("this data directory was restored or salvaged, so its copies count as those of a new holder")
		}
		*self = self.asNewMember()
		self.Restores, self.Uninformed = restores, planned
	}
	return err
}

func encodeRow[T identity | plan | mark](value *T) []byte {
	row, err := json.Marshal(value)
	if err != nil {
		panic(err) // all three are plain data
	}
	return row
}

// save syncs this agent's identity and plan, and only then lets them be used. The plan is nil until there is one.
func (n *Node) save(self identity, p *plan) error {
	b := n.config.Store.NewBatch()
	b.SetRow(store.Replication, identityRow, encodeRow(&self))
	if p != nil {
		b.SetRow(store.Replication, planRow, encodeRow(p))
	}
	if err := n.config.Store.Sync(b); err != nil {
		return err
	}
	n.self.Store(&self)
	n.plan.Store(p)
	return nil
}

// keepMemberID saves this agent's member ID before a first plan names it as a founder. If
// it restarted before it heard of the plan, the shards would wait for a member that is gone.
func (n *Node) keepMemberID() error {
	n.changing.Lock()
	defer n.changing.Unlock()
	return n.save(*n.self.Load(), n.plan.Load())
}

// rejoin gives up a member ID under which this agent has forgotten something.
// The leaders then see a new holder of the same name, and fill it. seenAs is the ID
// by which the other agent knew it, which differs if it has forgotten even that.
func (n *Node) rejoin(member, seenAs uint64) {
	n.changing.Lock()
	defer n.changing.Unlock()
	if n.self.Load().Member != member || n.ctx.Err() != nil {
		return
	}
	n.config.Log.Warn("this data directory has gone back in time, so its copies will be made again from the other holders")
	h := n.holder.Load() // nil if it has forgotten the plan too
	if h != nil {
		h.Close()
	}
	self := n.self.Load().asNewMember()
	if seenAs != member {
		self.Retired = keepLatest(self.Retired, seenAs)
	}
	err := n.save(self, n.plan.Load())
	if err == nil && h != nil {
		err = n.startHolder()
	}
	if err != nil {
		n.config.Store.Fail(err)
	}
	n.peers.closeLinks()
}

// noteInformed clears identity.Uninformed once that is due. The sync covers the catalogs' rows too.
// It runs in the background, since the control loop must go on while the disk hangs.
func (n *Node) noteInformed() {
	self := n.self.Load()
	if !self.Uninformed || !n.client.Attached() || n.informing.Swap(true) {
		return
	}
	n.spawn(func() {
		defer n.informing.Store(false)
		n.changing.Lock()
		defer n.changing.Unlock()
		if n.self.Load() != self { // A rejoin may have made it due later.
			return
		}
		informed := *self
		informed.Uninformed = false
		if err := n.save(informed, n.plan.Load()); err != nil {
			n.config.Store.Fail(err)
		}
	})
}

// saveMarks writes the marks that have advanced, and reports whether there were any. They need no sync of their own.
func (n *Node) saveMarks() (queued bool) {
	for _, p := range n.peers.all() {
		if m, advanced := p.takeMark(); advanced {
			b := n.config.Store.NewBatch()
			b.SetRow(store.Replication, markRow+p.identity, encodeRow(&m))
			n.config.Store.Commit(b, nil)
			queued = true
		}
	}
	return queued
}
