package handle

import (
	"errors"
	"log/slog"
	"slices"
	"testing"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/bindings"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startFinder(t *testing.T) *Finder {
	st, err := store.Open(store.Options{Dir: t.TempDir()})
	check(t, err)
	registry, err := actors.Start(st, mailbox.DefaultLimits(), slog.New(slog.DiscardHandler))
	check(t, err)
	t.Cleanup(func() {
		registry.Close()
		check(t, st.Close())
	})
	ignore := func(Mailbox) {}
	local, err := LoadLocal(st, registry, 10, Events{ignore, ignore, func(string, topics.Filter, bool) {}})
	check(t, err)
	return &Finder{Local: local}
}

// declare makes a mailbox with one message, and binds it to topics.
func declare(t *testing.T, f *Finder, name string, bound ...string) (Mailbox, mailbox.ID) {
	m, _, err := f.Declare(t.Context(), name, mailbox.Settings{}, nil)
	check(t, err)
	for _, topic := range bound {
		_, err = m.Rebind(t.Context(), bindings.Edit{Add: []topics.Filter{{Text: topic}}}, nil)
		check(t, err)
	}
	ids, err := actors.Await(t.Context(), func(done func([]mailbox.ID, error)) {
		m.Put(actors.Put{Messages: []*mailbox.Message{{}}}, done)
	})
	check(t, err)
	return m, ids[0]
}

func TestAMailboxHasOneHandleWhichCostsNoAllocation(t *testing.T) {
	f := startFinder(t)
	m, id := declare(t, f, "jobs", "news")
	allocations := testing.AllocsPerRun(100, func() {
		var buffer [4]Mailbox
		if f.ByName("jobs") != m || f.ByID(id) != m || f.Subscribers("news", buffer[:0])[0] != m {
			t.Fatal("the handles differ")
		}
	})
	if allocations > 0 {
		t.Errorf("finding a mailbox takes %v allocations", allocations)
	}

	check(t, m.Abandon(t.Context(), actors.KeepReferrers, nil))
	if f.ByName("jobs") != nil || f.ByID(id) != nil || f.Subscribers("news", nil) != nil || !m.Gone() {
		t.Error("an abandoned mailbox is still there")
	}
	if again, _ := declare(t, f, "jobs"); again == m {
		t.Error("a mailbox that is declared again has its old handle")
	}
	if _, err := m.Rebind(t.Context(), bindings.Edit{}, nil); !errors.Is(err, mailbox.ErrNoMailbox) {
		t.Errorf("rebinding through the old handle: %v", err)
	}
}

// otherStore is a Source whose mailboxes live in a second store. It owns those that it has, and "new".
type otherStore struct{ *Finder }

func (o otherStore) Subscribers(topic string) []Mailbox { return o.Finder.Subscribers(topic, nil) }

func (otherStore) CheckHeard(mailbox.ID) error { return nil }

func (o otherStore) Owns(name string, _ mailbox.Settings) bool {
	return name == "new" || o.ByName(name) != nil
}

func TestASecondSourceOwnsItsNames(t *testing.T) {
	f, other := startFinder(t), startFinder(t)
	plain, _ := declare(t, f, "plain", "both")
	shadowed, localID := declare(t, f, "jobs", "both", "local")
	owner, otherID := declare(t, other, "jobs", "both", "other")
	f.Elsewhere = otherStore{other}

	if f.ByName("jobs") != owner || f.ByName("plain") != plain || f.ByName("none") != nil {
		t.Error("a name finds the wrong mailbox")
	}
	if f.ByID(localID) != shadowed || f.ByID(otherID) != owner {
		t.Error("an ID does not find the mailbox that issued it")
	}
	for topic, want := range map[string][]Mailbox{"both": {plain, owner}, "local": {owner}, "other": {owner}} {
		got := f.Subscribers(topic, nil)
		if len(got) != len(want) || slices.ContainsFunc(want, func(m Mailbox) bool { return !slices.Contains(got, m) }) {
			t.Errorf("%q has subscribers %v, want %v", topic, got, want)
		}
	}
	made, created, err := f.Declare(t.Context(), "new", mailbox.Settings{}, nil)
	if check(t, err); !created || other.ByName("new") != made || f.Local.ByName("new") != nil {
		t.Error("a declare did not go to the source that owns the name")
	}
	if names := f.Names(); !slices.Equal(names, []string{"jobs", "new", "plain"}) {
		t.Errorf("the names are %q", names)
	}
}
