package replication

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/vmihailenco/msgpack/v5"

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
