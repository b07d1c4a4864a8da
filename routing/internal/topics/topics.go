// Package topics matches topics against bindings, in time that depends on the
// topic and not on how many bindings there are. It imports only package mailbox.
package topics

import (
	"strings"

	"github.com/lyra-mq/lyra/mailbox"
)

const (
	separator = "/"
	oneLevel  = "+"
	anyLevels = "#"
)

// Filter is what a binding matches: one topic, or a pattern.
type Filter struct {
	Text string
	// Pattern gives the levels "+" and "#" their meaning. It is false whenever
	// Text has neither, so that each filter has one form.
	Pattern bool
}

// Literal returns the filter that matches exactly this topic.
func Literal(topic string) (Filter, error) {
	return Filter{Text: topic}, mailbox.CheckWord("topic", topic)
}

// Parse reads a pattern: "+" is one level, and a final "#" is one or more.
func Parse(pattern string) (Filter, error) {
	f, err := Literal(pattern)
	if err != nil {
		return f, err
	}
	levels := strings.Split(pattern, separator)
	for i, level := range levels {
		if level == anyLevels && i < len(levels)-1 {
			return f, mailbox.ErrInvalid.With("topic pattern %q has # before its last level", pattern)
		}
		f.Pattern = f.Pattern || level == oneLevel || level == anyLevels
	}
	return f, nil
}

// Prefix is what all topics that match a pattern begin with.
func (f Filter) Prefix() string {
	n := 0
	for level := range strings.SplitSeq(f.Text, separator) {
		if level == oneLevel || level == anyLevels {
			return f.Text[:n]
		}
		n += len(level) + len(separator)
	}
	return f.Text
}

// Key is the filter as it is stored and sent: 'l' or 'p', then the text.
func (f Filter) Key() string {
	if f.Pattern {
		return "p" + f.Text
	}
	return "l" + f.Text
}

// ParseKey undoes Key.
func ParseKey(key string) (Filter, bool) {
	if len(key) < 2 || key[0] != 'l' && key[0] != 'p' {
		return Filter{}, false
	}
	return Filter{Text: key[1:], Pattern: key[0] == 'p'}, true
}

// Table binds filters to targets. The zero Table is empty. It is not safe for
// concurrent use.
type Table[T comparable] struct {
	literals map[string]map[T]struct{}
	patterns node[T]
}

// node is a level in the trie of patterns.
type node[T comparable] struct {
	children map[string]*node[T]
	targets  map[T]struct{}
}

func insert[K comparable, V any](m map[K]V, key K, value V) map[K]V {
	if m == nil {
		m = map[K]V{}
	}
	m[key] = value
	return m
}

// Add binds a filter to a target. Doing so twice binds once.
func (t *Table[T]) Add(f Filter, target T) {
	if !f.Pattern {
		t.literals = insert(t.literals, f.Text, insert(t.literals[f.Text], target, struct{}{}))
		return
	}
	n := &t.patterns
	for level := range strings.SplitSeq(f.Text, separator) {
		if n.children[level] == nil {
			n.children = insert(n.children, level, new(node[T]))
		}
		n = n.children[level]
	}
	n.targets = insert(n.targets, target, struct{}{})
}

// Remove undoes Add.
func (t *Table[T]) Remove(f Filter, target T) {
	if f.Pattern {
		t.patterns.remove(strings.Split(f.Text, separator), target)
	} else if delete(t.literals[f.Text], target); len(t.literals[f.Text]) == 0 {
		delete(t.literals, f.Text)
	}
}

func (n *node[T]) remove(levels []string, target T) {
	if len(levels) == 0 {
		delete(n.targets, target)
	} else if child := n.children[levels[0]]; child != nil {
		if child.remove(levels[1:], target); len(child.targets)+len(child.children) == 0 {
			delete(n.children, levels[0])
		}
	}
}

// Topics is the number of different topics that are bound literally.
func (t *Table[T]) Topics() int { return len(t.literals) }

// Match appends the targets of a topic to found, each once.
func (t *Table[T]) Match(topic string, found []T) []T {
	var buffer [4]map[T]struct{}
	sets := t.patterns.match(topic, buffer[:0])
	if set := t.literals[topic]; set != nil {
		sets = append(sets, set)
	}
	var seen map[T]struct{} // needed only when several filters match
	for _, set := range sets {
		for target := range set {
			if _, twice := seen[target]; !twice {
				found = append(found, target)
			}
			if len(sets) > 1 {
				seen = insert(seen, target, struct{}{})
			}
		}
	}
	return found
}

// match is called with one level of the topic or more still to match.
func (n *node[T]) match(topic string, sets []map[T]struct{}) []map[T]struct{} {
	if len(n.children) == 0 {
		return sets
	}
	if rest := n.children[anyLevels]; rest != nil {
		sets = append(sets, rest.targets)
	}
	level, topic, more := strings.Cut(topic, separator)
	next := [2]*node[T]{n.children[oneLevel]}
	if level != oneLevel && level != anyLevels {
		next[1] = n.children[level]
	}
	for _, child := range next {
		switch {
		case child == nil:
		case more:
			sets = child.match(topic, sets)
		case len(child.targets) > 0:
			sets = append(sets, child.targets)
		}
	}
	return sets
}
