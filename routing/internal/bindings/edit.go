package bindings

import "github.com/lyra-mq/lyra/routing/internal/topics"

// Set is the filters that one mailbox is bound to.
type Set map[topics.Filter]bool

// Edit is a change to one mailbox's bindings, applied in the order of its fields.
type Edit struct {
	// Replace unbinds every literal topic. Patterns stay.
	Replace           bool
	With, Remove, Add []topics.Filter
}

// Diff returns what the edit would add to a set, and what it would remove.
func (e Edit) Diff(current Set) (added, removed []topics.Filter) {
	after := Set{} // has only the filters that the edit touches
	if e.Replace {
		for f := range current {
			after[f] = f.Pattern
		}
	}
	for _, f := range e.With {
		after[f] = true
	}
	for _, f := range e.Remove {
		after[f] = false
	}
	for _, f := range e.Add {
		after[f] = true
	}
	for f, bound := range after {
		if was := current[f]; bound && !was {
			added = append(added, f)
		} else if was && !bound {
			removed = append(removed, f)
		}
	}
	return added, removed
}
