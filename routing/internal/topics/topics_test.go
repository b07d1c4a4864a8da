package topics

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// matches is the rule, written the obvious way.
func matches(f Filter, topic string) bool {
	if !f.Pattern {
		return f.Text == topic
	}
	want, got := strings.Split(f.Text, "/"), strings.Split(topic, "/")
	for i, level := range want {
		if i == len(got) || level != "#" && level != "+" && level != got[i] {
			return false
		}
	}
	return len(got) == len(want) || want[len(want)-1] == "#"
}

func TestTableFollowsTheRule(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	path := func() string {
		levels := make([]string, 1+rng.IntN(3))
		for i := range levels {
			levels[i] = []string{"a", "b", "", "+", "#"}[rng.IntN(5)]
		}
		return strings.Join(levels, "/")
	}
	type binding struct {
		Filter
		target int
	}
	var table Table[int]
	bound := map[binding]bool{}
	for range 5000 {
		f, err := []func(string) (Filter, error){Parse, Literal}[rng.IntN(2)](path())
		if b := (binding{f, rng.IntN(30)}); err == nil && len(bound) < 40 {
			table.Add(b.Filter, b.target)
			bound[b] = true
		}
		topic := path()
		var want []int
		for b := range bound {
			if (len(b.Text)+b.target+len(topic))%37 == 0 {
				table.Remove(b.Filter, b.target)
				delete(bound, b)
			} else if matches(b.Filter, topic) {
				want = append(want, b.target)
			}
		}
		got := table.Match(topic, nil)
		slices.Sort(want)
		if slices.Sort(got); !slices.Equal(got, slices.Compact(want)) {
			t.Fatalf("%q reaches %v, want %v, with %v", topic, got, want, bound)
		}
	}
	for b := range bound {
		table.Remove(b.Filter, b.target)
	}
	if len(table.literals)+len(table.patterns.children) > 0 {
		t.Errorf("an empty table holds %+v", table)
	}
}

func BenchmarkMatch(b *testing.B) {
	for _, n := range []int{1000, 100_000} {
		var table Table[int]
		for i := range n {
			f, _ := Parse(fmt.Sprintf("site/%d/+", i))
			table.Add(f, i)
		}
		b.Run(fmt.Sprint(n, "bindings"), func(b *testing.B) {
			for found := make([]int, 0, 1); b.Loop(); {
				found = table.Match("site/7/door", found[:0])
			}
		})
	}
}
