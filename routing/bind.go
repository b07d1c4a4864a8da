package routing

import (
	"context"
	"slices"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/access"
	"github.com/lyra-mq/lyra/routing/internal/backpressure"
	"github.com/lyra-mq/lyra/routing/internal/bindings"
	"github.com/lyra-mq/lyra/routing/internal/handle"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

// Rebinding changes a mailbox's literal bindings, in the order of its fields.
// Bindings with wildcards stay as they are.
type Rebinding struct {
	// Replace makes With the only topics.
	Replace  bool
	With     []string
	Remove   []string
	RemoveIf func(topic string) bool
	Add      []string
}

// edit returns the change in terms of filters. It runs RemoveIf over the current
// bindings now, because a slow one would hold up every publish if the table were locked.
func (change Rebinding) edit(current bindings.Set) bindings.Edit {
	edit := bindings.Edit{Replace: change.Replace, With: literals(change.With), Remove: literals(change.Remove), Add: literals(change.Add)}
	if change.RemoveIf != nil {
		bound, _ := sorted(current)
		edit.Remove = append(edit.Remove, literals(slices.DeleteFunc(append(bound, change.With...), func(topic string) bool {
			return !change.RemoveIf(topic)
		}))...)
	}
	return edit
}

func literals(list []string) []topics.Filter {
	filters := make([]topics.Filter, len(list))
	for i, topic := range list {
		filters[i].Text = topic
	}
	return filters
}

// CheckRebinding reports whether Rebind would refuse, before a caller declares
// a mailbox for it.
func (s *Session) CheckRebinding(name string, change Rebinding) error {
	if err := s.checkSource(access.Consume, name); err != nil {
		return err
	}
	if !s.user.Has(access.Take, name) {
		return s.checkUnchanged(name, change)
	}
	return s.checkTopics(change)
}

// checkUnchanged lets a user who may only consume state the bindings that a mailbox
// has already, as some protocols' workers do each time that they connect.
func (s *Session) checkUnchanged(name string, change Rebinding) (err error) {
	var current bindings.Set
	if m := s.router.mailboxes.ByName(name); m != nil {
		if current, err = m.Bindings(context.Background()); err != nil {
			return err
		}
	}
	if added, removed := change.edit(current).Diff(current); len(added)+len(removed) > 0 {
		return mailbox.ErrForbidden.With("user %q may take from %.255q, but not change its bindings", s.user.Name, name)
	}
	return nil
}

// checkTopics keeps a rebinding from being a way to read forbidden topics.
func (s *Session) checkTopics(change Rebinding) error {
	for _, list := range [][]string{change.With, change.Add} {
		for _, topic := range list {
			if err := s.checkTopic(access.Take, topic); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkFilter keeps a binding from being a way to read forbidden topics.
func (s *Session) checkFilter(f topics.Filter) error {
	if f.Pattern {
		return s.user.CheckPrefix(f.Prefix())
	}
	return s.checkTopic(access.Take, f.Text)
}

// Rebind changes a mailbox's literal bindings, and reports whether they differ now.
func (p Pipeline) Rebind(name string, change Rebinding) (changed bool, err error) {
	s, ctx := p.session, context.Background()
	m, err := s.bindable(access.Consume, name)
	if err != nil {
		return false, err
	}
	if !s.user.Has(access.Take, name) {
		return false, s.checkUnchanged(name, change)
	}
	if err := s.checkTopics(change); err != nil {
		return false, err
	}
	var current bindings.Set
	if change.RemoveIf != nil {
		if current, err = m.Bindings(ctx); err != nil {
			return false, err
		}
	}
	edit := change.edit(current)
	err = p.change((len(edit.With)+len(edit.Add))*backpressure.RequestCost, func(done func(error)) error {
		changed, err = s.router.rebind(m, edit, done)
		return err
	})
	if changed {
		s.tellWatchers(name)
	}
	return changed, err
}

// rebind is Mailbox.Rebind, and repeats the edit on a replicated mailbox that has taken
// a local one's name meanwhile. The conversion may have read the local bindings already.
func (r *Router) rebind(m handle.Mailbox, edit bindings.Edit, done func(error)) (bool, error) {
	ctx := context.Background()
	if isReplicated(m) {
		return m.Rebind(ctx, edit, done)
	}
	changed, err := m.Rebind(ctx, edit, nil)
	if successor := r.replication.ByName(m.Name()); successor != nil {
		changedThere, err := successor.Rebind(ctx, edit, done)
		return changed || changedThere, err
	}
	if err == nil && done != nil {
		r.store.Commit(nil, done)
	}
	return changed, err
}

// Bindings returns what a mailbox is bound to, sorted: literal topics, and
// patterns with wildcards.
func (s *Session) Bindings(name string) (literal, patterns []string, err error) {
	m, err := s.find(access.See, name)
	if err != nil {
		return nil, nil, err
	}
	bound, err := m.Bindings(context.Background())
	literal, patterns = sorted(bound)
	return literal, patterns, err
}

func sorted(bound bindings.Set) (literal, patterns []string) {
	for f := range bound {
		if f.Pattern {
			patterns = append(patterns, f.Text)
		} else {
			literal = append(literal, f.Text)
		}
	}
	slices.Sort(literal)
	slices.Sort(patterns)
	return literal, patterns
}
