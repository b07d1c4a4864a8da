package replication

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/access"
	"github.com/lyra-mq/lyra/routing/internal/replication/holder"
	"github.com/lyra-mq/lyra/routing/internal/shard"
)

// maxCopies is the number of copies of each shard, unless there is only one holder.
const maxCopies = 3

// plan is what the administrators have asked for. Changes are ordered by the log
// of the first shard, and each agent passes the latest that it knows to the others.
// A plan that has been published is never changed.
type plan struct {
	// Set is random, and new with each first request for holders. Agents of different sets never exchange data.
	Set uint64 `json:"set"`
	// Recoveries outranks Version, because a majority that was given up may come back with later versions.
	Recoveries uint64 `json:"recoveries,omitempty"`
	Version    uint64 `json:"version"`
	// Holders is the agents' names, and Patterns those of the new mailboxes that are to be replicated.
	Holders  []string `json:"holders"`
	Patterns []string `json:"patterns,omitempty"`
	// Founders is the holders of the first version, with the member IDs that they had.
	Founders    []shard.Member                  `json:"founders"`
	Generations [store.Shards]holder.Generation `json:"generations"`
}

func parsePlan(encoded []byte) (*plan, error) {
	p := new(plan)
	if err := json.Unmarshal(encoded, p); err != nil {
		return nil, err
	}
	if len(p.Holders) == 0 {
		return nil, errors.New("a plan has no holders")
	}
	names := map[string]bool{}
	for _, m := range p.Founders {
		if m.Learner || names[m.Name] {
			return nil, fmt.Errorf("a plan's founder %.255q has no vote, or is named twice", m.Name)
		}
		names[m.Name] = true
	}
	if err := shard.CheckMembers(p.Founders); err != nil {
		return nil, fmt.Errorf("a plan's founders: %w", err)
	}
	return p, nil
}

// after reports whether p is later than other. Two recoveries at once are told apart by their text.
func (p *plan) after(other *plan) bool {
	order := cmp.Or(cmp.Compare(p.Recoveries, other.Recoveries), cmp.Compare(p.Version, other.Version))
	return order > 0 || order == 0 && bytes.Compare(encodeRow(p), encodeRow(other)) > 0
}

// tag begins the IDs of the set's messages.
func (p *plan) tag() uint64 { return p.Set >> 24 }

func (p *plan) copies() int { return min(len(p.Holders), maxCopies) }

// includes reports whether a copy is of its shard's current generation. Two recoveries at once differ only in the seed.
func (p *plan) includes(view *holder.View) bool {
	return p.Generations[view.Shard] == holder.Generation{Number: view.Generation, Seed: view.Seed}
}

// covers reports whether a new mailbox of this name is to be replicated.
func (p *plan) covers(name string) bool {
	return slices.ContainsFunc(p.Patterns, func(pattern string) bool { return access.Match(pattern, name) })
}

// rank returns names in the order in which they should hold and lead a shard. Each
// name's place depends on no other, so a change of holders moves the fewest copies.
func rank(s store.Shard, names []string) []string {
	weights := make(map[string][sha256.Size]byte, len(names))
	for _, name := range names {
		weights[name] = sha256.Sum256(append([]byte{byte(s)}, name...))
	}
	return slices.SortedFunc(slices.Values(names), func(a, b string) int {
		first, second := weights[a], weights[b]
		return bytes.Compare(first[:], second[:])
	})
}

// founders returns a shard's first members.
func (p *plan) founders(s store.Shard) (members []shard.Member) {
	names := make([]string, len(p.Founders))
	for i, m := range p.Founders {
		names[i] = m.Name
	}
	for _, name := range rank(s, names)[:min(len(names), maxCopies)] {
		members = append(members, p.Founders[slices.Index(names, name)])
	}
	return members
}

// adopt takes in a plan of another agent's, or a new one, unless this agent has a later one.
func (n *Node) adopt(p *plan) error {
	n.changing.Lock()
	defer n.changing.Unlock()
	old := n.plan.Load()
	switch {
	case n.ctx.Err() != nil:
		return n.ctx.Err()
	case old != nil && old.Set != p.Set:
		n.warnings.Warn("another agent belongs to a different set of holders, so the two share no replicated mailbox; see docs/cluster.md",
			"holders", old.Holders, "its_holders", p.Holders)
		return errOtherSet
	case old != nil && !p.after(old):
		return nil
	}
	n.config.Log.Info("the holders of replicated mailboxes are set", "holders", p.Holders, "mailboxes", p.Patterns)
	var err error
	if old == nil {
		err = n.begin(p)
	} else if err = n.save(*n.self.Load(), p); err == nil {
		n.holder.Load().SetGenerations(p.Generations)
	}
	if err != nil {
		n.config.Store.Fail(err)
	}
	n.changed()
	return err
}

var errOtherSet = errors.New("the other agent belongs to a different set of holders")
