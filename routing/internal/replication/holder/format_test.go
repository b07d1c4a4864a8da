package holder

import (
	"bytes"
	"reflect"
	"testing"

	"github.com/vmihailenco/msgpack/v5"
	pb "go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/checked"
	"github.com/lyra-mq/lyra/routing/internal/shard"
)

const (
	goldenVote  = "\xac\x02\x02\x03\x04\x05\x06\x07\x08"
	goldenState = "\xac\x02\x02\x03\x07\x05\x06\x04\x08\x09\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01" +
		`[{"id":1,"name":"a"},{"id":2,"name":"b","learner":true}]`
	goldenEnvelope = "\xac\x02\x03\x04\x05\x08\x03\x10\x01\x18\x02 \x02(\x010\x01:\x0a\x10\x02\x18\x02\"\x04data@\x02"
)

var (
	goldenOwner = owner{300, Generation{Number: 2, Seed: 3}}
	twoMembers  = shard.State{
		Applied: shard.Position{Index: 7, Term: 5}, Truncated: shard.Position{Index: 6, Term: 4},
		Members: []shard.Member{{ID: 1, Name: "a"}, {ID: 2, Name: "b", Learner: true}},
	}
)

// If this fails, the change needs a new format and a migration.
func TestGoldenRecords(t *testing.T) {
	vote := voteRecord{goldenOwner, shard.Vote{Term: 4, For: 5, Commit: 6, Erased: shard.Position{Index: 7, Term: 8}}}
	if got, ok := parseVote([]byte(goldenVote)); !ok || got != vote || string(vote.encode()) != goldenVote {
		t.Errorf("the vote is written as %+q, and read as %+v", vote.encode(), got)
	}
	state := stateRecord{goldenOwner, twoMembers, header{8, 9}, -1}
	written := state.encode(encodeMembers(state.Members))
	if got, ok := parseState([]byte(goldenState)); !ok || !reflect.DeepEqual(got, state) || string(written) != goldenState {
		t.Errorf("the state is written as %+q, and read as %+v", written, got)
	}
	proposal := make([]byte, headerLen)
	header{258, 3}.put(proposal)
	if got, err := addProposal(nil, 0, proposal); err != nil || got != (header{258, 3}) ||
		string(proposal) != "\x00\x00\x00\x00\x00\x00\x01\x02\x00\x00\x00\x00\x00\x00\x00\x03" {
		t.Errorf("the header is written as %+q, and read as %+v, %v", proposal, got, err)
	}
}

func checkValue[T any](t *testing.T, value *T, want string) {
	t.Helper()
	sent, err := msgpack.Marshal(value)
	if check(t, err); string(sent) != want {
		t.Errorf("it is sent as %+q", sent)
	}
	if got := new(T); checked.Unmarshal([]byte(want), got) != nil || !reflect.DeepEqual(got, value) {
		t.Errorf("it is read as %+v", got)
	}
}

// If this fails, holders of different releases do not understand each other.
func TestGoldenMessages(t *testing.T) {
	e := envelope{300, 3, Generation{Number: 4, Seed: 5}, appendAfter(founded, []byte("data"))}
	if got := e.append(nil); string(got) != goldenEnvelope {
		t.Errorf("it is sent as %+q", got)
	}
	got, err := parseEnvelope([]byte(goldenEnvelope))
	if err != nil || got.synced != e.synced || got.shard != e.shard || got.generation != e.generation || !proto.Equal(got.message, e.message) {
		t.Errorf("it is read as %+v, %v", got, err)
	}
	checkValue(t, snapshotStartAt(10),
		"\x84\xa8Envelope\xc4[\x00\x03\x00\x00\x08\x07\x10\x01\x18\x02 \x02JM\x0a=[{\"id\":1,\"name\":\"a\"},{\"id\":2,\"name\":\""+
			"b\"},{\"id\":3,\"name\":\"c\"}]\x12\x0c\x0a\x06\x08\x01\x08\x02\x08\x03\x10\x0a\x18\x02\xa5Clock\xd3\x00\x00\x00\x00\x00\x00"+
			"\x00\x03\xa9LastClock\xd3\x00\x00\x00\x00\x00\x00\x00\x02\xa5Bytes\xd3\x00\x00\x00\x00\x00\x00\x00\x01")
	checkValue(t, &snapshotOutcome{"why"}, "\x81\xa5Error\xa3why")
	if got := rowRecord("row"); string(got) != "\x0am\x8c\x00\x00\x00\x00\x09row\x03set" {
		t.Errorf("a record is sent as %+q", got)
	}
	checkValue(t, &View{Shard: 1, Generation: 2, Seed: 3, Stale: true, Offset: -4, Status: shard.Status{
		State: twoMembers, Term: 8, Last: shard.Position{Index: 9, Term: 8}, Leading: true,
		Followers: []shard.Follower{{Member: twoMembers.Members[1], Lag: 10, Active: true, CaughtUp: true}},
	}}, "\x86\xa5Shard\xcc\x01\xaaGeneration\xcf\x00\x00\x00\x00\x00\x00\x00\x02\xa4Seed\xcf\x00\x00\x00\x00\x00\x00\x00\x03\xa5St"+
		"ale\xc3\xa6Status\x87\xa7Applied\x82\xa5Index\xcf\x00\x00\x00\x00\x00\x00\x00\x07\xa4Term\xcf\x00\x00\x00\x00\x00\x00\x00"+
		"\x05\xa9Truncated\x82\xa5Index\xcf\x00\x00\x00\x00\x00\x00\x00\x06\xa4Term\xcf\x00\x00\x00\x00\x00\x00\x00\x04\xa7Members"+
		"\x92\x83\xa2ID\xcf\x00\x00\x00\x00\x00\x00\x00\x01\xa4Name\xa1a\xa7Learner\xc2\x83\xa2ID\xcf\x00\x00\x00\x00\x00\x00\x00\x02"+
		"\xa4Name\xa1b\xa7Learner\xc3\xa4Term\xcf\x00\x00\x00\x00\x00\x00\x00\x08\xa4Last\x82\xa5Index\xcf\x00\x00\x00\x00\x00\x00"+
		"\x00\x09\xa4Term\xcf\x00\x00\x00\x00\x00\x00\x00\x08\xa7Leading\xc3\xa9Followers\x91\x86\xa2ID\xcf\x00\x00\x00\x00\x00\x00"+
		"\x00\x02\xa4Name\xa1b\xa7Learner\xc3\xa3Lag\xcf\x00\x00\x00\x00\x00\x00\x00\x0a\xa6Active\xc3\xa8CaughtUp\xc3\xa6Offset\xd3"+
		"\xff\xff\xff\xff\xff\xff\xff\xfc")
}

// FuzzDecoders requires that whatever is read as a record or an envelope is the same after it has been written again.
func FuzzDecoders(f *testing.F) {
	for _, seed := range []string{goldenVote, goldenState, goldenEnvelope, string(snapshotStartAt(10).Envelope)} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if vote, ok := parseVote(data); ok {
			if again, ok := parseVote(vote.encode()); !ok || again != vote {
				t.Errorf("%+v becomes %+v", vote, again)
			}
		}
		if state, ok := parseState(data); ok && len(data) > 0 {
			if again, ok := parseState(state.encode(encodeMembers(state.Members))); !ok || !reflect.DeepEqual(again, state) {
				t.Errorf("%+v becomes %+v", state, again)
			}
		}
		if e, err := parseEnvelope(data); err == nil {
			if again, err := parseEnvelope(e.append(nil)); err != nil || !bytes.Equal(again.append(nil), e.append(nil)) {
				t.Errorf("%+v becomes %+v, %v", e, again, err)
			}
		}
	})
}

// FuzzSnapshotStart requires that the state of any snapshot that is accepted can be read at the next start.
func FuzzSnapshotStart(f *testing.F) {
	f.Add(snapshotStartAt(10).Envelope, int64(3))
	f.Add(envelope{message: from2(pb.MsgSnap, 2)}.append(nil), int64(-1))
	f.Fuzz(func(t *testing.T, encoded []byte, number int64) {
		start := snapshotStart{encoded, mailbox.Time(number), mailbox.Time(number), number}
		if _, state, err := start.parse(2, 1); err == nil {
			if stored, ok := parseState(state.encode(encodeMembers(state.Members))); !ok || !reflect.DeepEqual(stored, state) {
				t.Errorf("%+v becomes %+v", state, stored)
			}
		}
	})
}

// FuzzSnapshotRecords requires that the records that are accepted are the shard's own, and each above the last.
func FuzzSnapshotRecords(f *testing.F) {
	f.Add(append(rowRecord("a"), rowRecord("b")...))
	f.Add([]byte{0xff})
	f.Fuzz(func(t *testing.T, piece []byte) {
		records, last := new(store.Store).NewSnapshot(testShard), []byte(nil) // a short one stays in memory
		_ = splitRecords(piece[:min(len(piece), pieceBytes)], func(key, value []byte) error {
			err := records.Add(key, value)
			if err == nil && (bytes.Compare(key, last) <= 0 || len(key) < 2 || key[1]&^3 != 0x8c) {
				t.Errorf("%q is accepted after %q", key, last)
			}
			last = key
			return err
		})
	})
}
