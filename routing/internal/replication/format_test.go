package replication

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/checked"
	"github.com/lyra-mq/lyra/routing/internal/replication/holder"
	"github.com/lyra-mq/lyra/routing/internal/shard"
)

// TestGoldenKeysOfFrames holds the names of fields still, since they are the keys that agents of other releases read.
func TestGoldenKeysOfFrames(t *testing.T) {
	for want, frame := range map[string]any{
		"At Found Identity Lane Name Onward Plan Seen To":        hello{Found: new(wish), Onward: "third"},
		"Member Run RunID Synced":                                mark{},
		"Holders Patterns":                                       wish{},
		"Error Plan":                                             foundingOutcome{},
		"Attached Clock Full Gateway Plan Stopping Synced Views": status{},
	} {
		var fields map[string]any
		check(t, msgpack.Unmarshal(must(msgpack.Marshal(frame)), &fields))
		if got := strings.Join(slices.Sorted(maps.Keys(fields)), " "); got != want {
			t.Errorf("%T has the keys %s, want %s", frame, got, want)
		}
	}
}

func TestGoldenRows(t *testing.T) {
	p := plan{Set: 1, Recoveries: 2, Version: 3, Holders: []string{"a"}, Patterns: []string{"jobs*"}, Founders: []shard.Member{{ID: 4, Name: "a"}}}
	p.Generations[0] = holder.Generation{Number: 2, Seed: 4}
	self := identity{Member: 1, Retired: []uint64{2}, Restores: "r", Runs: []run{{Number: 3, ID: 4, Found: 5}}, Uninformed: true}
	for _, row := range [][2]string{
		{string(encodeRow(&mark{1, 2, 3, 4})), `{"member":1,"run":2,"run_id":3,"synced":4}`},
		{string(encodeRow(&self)), `{"member":1,"retired":[2],"restores":"r","runs":[{"number":3,"id":4,"found":5}],"uninformed":true}`},
		{string(encodeRow(&p)), `{"set":1,"recoveries":2,"version":3,"holders":["a"],"patterns":["jobs*"],"founders":[{"id":4,"name":"a"}],` +
			`"generations":[{"number":2,"seed":4}` + strings.Repeat(",{}", 31) + `]}`},
	} {
		if row[0] != row[1] {
			t.Errorf("got  %s\nwant %s", row[0], row[1])
		}
	}
}

// FuzzPlan requires that a plan that is accepted can be passed on, and that each shard can be founded from it.
func FuzzPlan(f *testing.F) {
	for _, founders := range []string{`{"id":4,"name":"a"},{"id":5,"name":"b"}`, `{"id":0}`, `{"id":4,"name":"a"},{"id":5,"name":"a"}`, `{"id":4,"learner":true}`} {
		f.Add([]byte(`{"set":1,"version":3,"holders":["a"],"patterns":["j*"],"founders":[` + founders + `],"generations":[{"number":2,"seed":4}]}`))
	}
	f.Fuzz(func(t *testing.T, encoded []byte) {
		p, err := parsePlan(encoded)
		if err != nil {
			return
		}
		if again, err := parsePlan(encodeRow(p)); err != nil || again.after(p) || p.after(again) {
			t.Errorf("%+v becomes %+v, %v", p, again, err)
		}
		if err := shard.CheckMembers(p.founders(0)); err != nil {
			t.Errorf("%+v: %v", p, err)
		}
	})
}

// FuzzStatus requires that no status makes an agent choose a leader or a copy from another shard, or too many members.
func FuzzStatus(f *testing.F) {
	members := []shard.Member{{ID: 1, Name: "a"}, {ID: 2, Name: "b", Learner: true}}
	for _, s := range []store.Shard{0, store.Shards} {
		f.Add(must(msgpack.Marshal(status{Views: []holder.View{{Shard: s, Status: shard.Status{
			State: shard.Founding(members), Leading: true, Followers: []shard.Follower{{Member: members[1]}},
		}}}})))
	}
	p, places := &plan{Holders: []string{"a", "b", "c"}}, placer{}
	f.Fuzz(func(t *testing.T, payload []byte) {
		s := &status{member: 1, name: "a"}
		if checked.Unmarshal(payload, s) != nil {
			return
		}
		sv := newSurvey(p, []*status{s})
		places.observe(sv, time.Time{})
		_, best := sv.bestCopy(0)
		for _, view := range []*holder.View{best, sv.leaders[0].view} {
			if view != nil && view.Shard != 0 {
				t.Errorf("%+v is chosen for shard 0", view)
			}
		}
		members, _ := sv.copiesOf(0)
		if target := places.target(sv, 0, members, time.Time{}); len(target) > maxCopies {
			t.Errorf("the target is %v", target)
		}
	})
}

// FuzzHello requires that an agent takes no mark for its own that is not in its history.
func FuzzHello(f *testing.F) {
	self := identity{Member: 7, Runs: []run{{Number: 1, ID: 30}}}
	f.Add(must(msgpack.Marshal(hello{Lane: foundingLane, Seen: mark{7, 1, 30, 5}, Found: &wish{[]string{"a"}, []string{"jobs*"}}})))
	f.Fuzz(func(t *testing.T, payload []byte) {
		var h hello
		if checked.Unmarshal(payload, &h) != nil {
			return
		}
		if h.Found != nil && h.Found.check() == nil && len(h.Found.Holders) == 0 {
			t.Error("a wish without holders is accepted")
		}
		if seen := h.Seen; seen.Run > 0 && self.hasForgotten(seen, 5) == (seen == mark{7, 1, 30, min(seen.Synced, 5)}) {
			t.Errorf("%+v is misjudged", seen)
		}
	})
}
