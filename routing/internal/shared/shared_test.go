package shared

import (
	"encoding/json"
	"errors"
	"testing"

	"github.com/lyra-mq/lyra/mailbox/store"
)

func load(t *testing.T) *Map {
	st, err := store.Open(store.Options{Dir: t.TempDir()})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = st.Close() })
	m, err := Load(st)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func set(m *Map, key, value string) error {
	return m.Update(key, func(json.RawMessage) (json.RawMessage, error) { return json.RawMessage(value), nil })
}

func TestMapsConvergeAndDeletionsHold(t *testing.T) {
	a, away := load(t), load(t)
	// The stamp of a clock that is centuries ahead must not make a key permanent.
	future := []Entry{{Key: "deleted", Value: json.RawMessage("1"), Stamp: 1 << 62, Writer: "x"}}
	err := errors.Join(a.Merge(future), away.Merge(future), set(a, "deleted", ""), set(a, "a", "1"), set(away, "b", "2"),
		a.Merge(away.Entries()), away.Merge(a.Entries()), away.store.Sync(nil))
	if err != nil {
		t.Fatal(err)
	}
	reloaded, err := Load(away.store)
	if err != nil {
		t.Fatal(err)
	}
	for _, m := range []*Map{a, away, reloaded} {
		if got := string(m.Get("deleted")) + string(m.Get("a")) + string(m.Get("b")); got != "12" || m.Digest() != a.Digest() {
			t.Errorf("got %q in %+v", got, m.Entries())
		}
	}
}

func TestWatchersSeeAMergeInTheOrderOfItsWriting(t *testing.T) {
	m, seen := load(t), ""
	m.Watch("", func(name string, _ json.RawMessage) { seen += name })
	if err := m.Merge([]Entry{{Key: "c", Stamp: 2}, {Key: "a", Stamp: 3}, {Key: "b", Stamp: 1}}); err != nil || seen != "bca" {
		t.Errorf("got %q, %v", seen, err)
	}
}
