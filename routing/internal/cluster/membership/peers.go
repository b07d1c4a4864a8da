package membership

import (
	"encoding/json"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
)

// State is whether an agent is running.
type State string

// The states. An agent that has Left said so before it stopped. One that is
// Unknown was never seen, or is forgotten.
const (
	Alive   State = "alive"
	Dead    State = "dead"
	Left    State = "left"
	Unknown State = ""
)

// Peer is the current run of another agent, at one moment.
type Peer struct {
	wire.Member
	State State
	// Link changes whenever envelopes on their way to the agent may have been lost.
	Link Link
}

// peerRow is a row of store.Peers.
type peerRow struct {
	wire.Member
	Left bool `json:"left,omitempty"`
}

// peerTable is the other agents. It is kept on disk, so an agent that restarts
// alone still knows them. Only the router actor writes it, and so reads it without the lock.
type peerTable struct {
	store *store.Store

	mu         sync.RWMutex
	byIdentity map[string]Peer
	// otherRuns has the links to runs that are members beside their agent's current one: see twins.go.
	otherRuns map[wire.Member]Link

	// The rest is the router actor's own.
	links int // made so far
	// confirmBy is when an agent that was only heard from must have shown up in memberlist.
	confirmBy map[string]time.Time
}

func loadPeers(st *store.Store) (*peerTable, error) {
	t := &peerTable{store: st, byIdentity: map[string]Peer{}, otherRuns: map[wire.Member]Link{}, confirmBy: map[string]time.Time{}}
	reader := st.NewReader()
	defer reader.Close()
	return t, reader.Rows(store.Peers, func(identity string, value []byte) error {
		var row peerRow
		err := json.Unmarshal(value, &row)
		p := Peer{row.Member, Dead, t.newLink(row.Member)}
		if row.Left {
			p.State = Left
		}
		t.byIdentity[identity] = p
		return err
	})
}

func (t *peerTable) newLink(to wire.Member) Link {
	t.links++
	return newLink(to, t.links)
}

// set gives an agent, which may be new, a run, a state and a fresh link.
func (t *peerTable) set(run wire.Member, state State) Peer {
	t.mu.Lock()
	defer t.mu.Unlock()
	old, p := t.byIdentity[run.Identity], Peer{run, state, t.newLink(run)}
	t.byIdentity[run.Identity] = p
	if old.Member != run || (old.State == Left) != (state == Left) {
		row, _ := json.Marshal(peerRow{run, state == Left}) // plain data
		b := t.store.NewBatch()
		b.SetRow(store.Peers, run.Identity, row)
		t.store.Commit(b, nil)
	}
	return p
}

func (t *peerTable) remove(identity string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.byIdentity, identity)
	delete(t.confirmBy, identity)
	b := t.store.NewBatch()
	b.DeleteRow(store.Peers, identity)
	t.store.Commit(b, nil)
}

func (t *peerTable) get(identity string) Peer {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.byIdentity[identity]
}

func (t *peerTable) all() []Peer {
	t.mu.RLock()
	defer t.mu.RUnlock()
	peers := make([]Peer, 0, len(t.byIdentity))
	for _, p := range t.byIdentity {
		peers = append(peers, p)
	}
	return peers
}

func (t *peerTable) linkTo(run wire.Member) (Link, bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if p := t.byIdentity[run.Identity]; p.Member == run {
		return p.Link, true
	}
	l, ok := t.otherRuns[run]
	return l, ok
}

func (t *peerTable) uses(l Link) bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for _, p := range t.byIdentity {
		if p.Link == l {
			return true
		}
	}
	for _, other := range t.otherRuns {
		if other == l {
			return true
		}
	}
	return false
}
