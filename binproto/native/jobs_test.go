package native_test

import (
	"bytes"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/lyra-mq/lyra/binproto/internal/nativetest"
	"github.com/lyra-mq/lyra/binproto/native"
	"github.com/lyra-mq/lyra/routing"
)

func putOf(messages ...object) object { return object{"Name": "jobs", "Messages": messages} }

func TestNumbersThatDoNotFitAreRefused(t *testing.T) {
	a, p := startWithJobs(t)
	for _, big := range []uint64{math.MaxInt64 + 1, math.MaxUint64} {
		for _, field := range []string{"key", "priority", "deliveries"} {
			wantError(t, p.do(37, putOf(object{field: big})), field)
			wantError(t, p.do(9, object{"Name": "jobs", "Message": object{field: big}}), field)
		}
		wantError(t, p.do(38, object{"Name": "jobs", "Max": big}), "Max")
		wantError(t, p.do(43, object{"Name": "jobs", "Count": big}), "Count")
		wantError(t, p.do(39, object{"Delivery": big}), "Delivery")
		wantError(t, p.do(50, object{"Name": "jobs", "Max": big}), "Max")
		for _, setting := range []string{"max_messages", "max_deliveries", "max_body_bytes", "lease", "delay", "retention"} {
			wantError(t, p.do(35, object{"Name": "jobs", "Settings": object{setting: big}}), setting)
		}
		wantError(t, p.do(35, object{"Name": "jobs", "Settings": object{"key_range": []uint64{0, big}}}), "key_range")
	}
	wantError(t, p.do(35, object{"Name": "jobs", "Settings": object{"dead_letter": []byte{0xff}}}), "UTF-8")
	if n := a.Stats("jobs").Messages(); n != 0 {
		t.Errorf("%d messages were stored", n)
	}
}

func TestTheLongestDurationsDoNotWrap(t *testing.T) {
	const longest = "2562047h"
	a, p := startWithJobs(t)
	p.must(37, object{"Name": "jobs", "Messages": []object{{}, {}, {}}, "Delays": []string{longest, "0s", "0s"}})
	taken := p.must(38, object{"Name": "jobs", "Max": 3, "Lease": longest, "Wait": longest}).Messages
	if len(taken) != 2 {
		t.Fatalf("took %d messages", len(taken))
	}
	p.must(40, object{"MessageId": taken[0].ID, "Delay": longest})
	p.must(41, object{"MessageId": taken[1].ID, "Lease": longest})
	if m := p.must(6, jobs).Message; m != nil || a.Stats("jobs").Delayed != 2 {
		t.Errorf("got %+v, and %+v", m, a.Stats("jobs").Counts)
	}
}

func TestNewFieldsGoOnlyToClientsThatSayHello(t *testing.T) {
	_, p := startWithJobs(t)
	p.must(37, putOf(object{"group": "a"}, object{"group": "b"}, object{"group": "c"}, object{"group": "d"}))
	publish := object{"Name": ":publish", "Messages": []object{{"correlation_id": "topic"}}}
	for _, asked := range []bool{false, true} {
		if asked && !slices.Contains(p.must(46, nil).Features, "groups") {
			t.Error("the features lack groups")
		}
		for _, m := range []message{*p.must(6, jobs).Message, p.must(38, jobs).Messages[0]} {
			if (m.Group != "") != asked || (m.Receipt != "") != asked {
				t.Errorf("hello is %v, and got %+v", asked, m)
			}
		}
		if copies := p.must(37, publish).Copies; (copies != nil) != asked {
			t.Errorf("hello is %v, and Copies is %v", asked, copies)
		}
	}
	wantError(t, p.do(37, putOf(object{"colour": "red"})), "unknown field")
}

func TestAStaleLeaseDisturbsNoLaterOne(t *testing.T) {
	a, p := startWithJobs(t)
	p.must(46, nil)
	p.push("x")
	// A return does not count, so the next delivery has the same number.
	first := p.must(38, jobs).Messages[0]
	p.must(42, object{"MessageId": first.Receipt})
	second := p.must(38, jobs).Messages[0]
	for _, typ := range []byte{39, 40, 42, 48} {
		wantError(t, p.do(typ, object{"MessageId": first.Receipt}), "stale delivery")
	}
	wantError(t, p.do(41, object{"MessageId": first.Receipt, "Lease": "1s"}), "stale delivery")

	// Vega's client knows only the ID.
	vega := dial(t, a)
	for _, typ := range []byte{11, 12} {
		p.must(40, object{"MessageId": second.Receipt})
		id := object{"MessageId": vega.must(6, jobs).Message.ID}
		p.must(40, id)
		second = p.must(38, jobs).Messages[0]
		wantError(t, vega.do(typ, id), "Unknown message id")
	}
	p.must(39, object{"MessageId": second.Receipt})
}

func TestEachAckOfABatchStandsAlone(t *testing.T) {
	a, p := startWithJobs(t)
	p.must(46, nil)
	p.must(37, putOf(slices.Repeat([]object{{}}, 2002)...))
	taken := p.must(38, object{"Name": "jobs", "Max": 2002}).Messages
	r := p.must(47, object{"MessageIds": []string{taken[0].ID, "nonsense", taken[1].Receipt, taken[0].ID}})
	if want := []string{"", "no such message", "", "no such message"}; !slices.Equal(r.Codes, want) {
		t.Errorf("got %q", r.Codes)
	}
	var rest []string // over 64 KiB of them
	for _, m := range taken[2:] {
		rest = append(rest, m.Receipt)
	}
	if r := p.must(47, object{"MessageIds": rest}); r.Codes != nil || a.Stats("jobs").Messages() != 0 {
		t.Errorf("got %q, and %+v", r.Codes, a.Stats("jobs").Counts)
	}
}

func TestBadArgumentsNameTheirCause(t *testing.T) {
	a, p := startWithJobs(t)
	long := string(bytes.Repeat([]byte{'x'}, 1025))
	for _, key := range []string{"", long} {
		wantError(t, p.do(37, object{"Name": "jobs", "Messages": []object{{}}, "IdempotencyKey": key}), "key")
	}
	wantError(t, p.do(37, object{"Name": ":lwt", "Messages": []object{{"reply_to": "jobs"}}, "IdempotencyKey": "k"}), "last will")
	wantError(t, p.do(37, putOf(object{"group": "two words"})), "group")
	wantError(t, p.do(47, nil), "MessageIds")
	wantError(t, p.do(49, object{"Name": "jobs", "After": "nonsense"}), "After")
	wantError(t, p.do(49, object{"Name": "jobs", "Max": 1 << 30}), "-max-batch-messages")
	wantError(t, p.do(50, object{"Name": "jobs", "MessageIds": []string{"nonsense"}}), "nonsense")
	p.push("x")
	wantError(t, p.do(40, object{"MessageId": p.must(6, jobs).Message.ID, "Reason": long}), "reason")
	if counts := a.Stats("jobs").Counts; counts.Leased != 1 || counts.Ready != 0 {
		t.Errorf("got %+v", counts)
	}
}

func TestTheLegacyDialectWritesVegasOldTimestamps(t *testing.T) {
	p := dial(t, nativetest.StartDialect(t, routing.Config{}, native.Legacy))
	p.must(3, jobs)
	when := time.Date(2015, 1, 2, 3, 4, 5, 6, time.UTC)
	p.must(37, putOf(object{"timestamp": when}, object{"timestamp": when}, object{"timestamp": when}))
	binary, _ := when.MarshalBinary()
	legacy, _ := msgpack.Marshal(binary)
	extension, _ := msgpack.Marshal(when)
	for _, m := range []*message{p.must(6, jobs).Message, p.must(8, object{"Name": "jobs", "Duration": "1h"}).Message} {
		if !bytes.Equal(m.Timestamp, legacy) {
			t.Errorf("a poll got %x, want %x", m.Timestamp, legacy)
		}
	}
	if m := p.must(38, jobs).Messages[0]; !bytes.Equal(m.Timestamp, extension) {
		t.Errorf("a take got %x, want %x", m.Timestamp, extension)
	}
}

func TestBytesWithinAHeaderStayBytes(t *testing.T) {
	_, p := startWithJobs(t)
	headers, _ := msgpack.Marshal(object{"k": [][]byte{{0xff, 0x01}}})
	p.must(9, object{"Name": "jobs", "Message": object{"headers": msgpack.RawMessage(headers)}})
	if got := p.must(6, jobs).Message.Headers; !bytes.Equal(got, headers) {
		t.Errorf("got %x, want %x", got, headers)
	}
}

func TestAWorkerConsumesAndManagesNothing(t *testing.T) {
	a := nativetest.Start(t, withUsers(t))
	admin, worker := dial(t, a), dial(t, a)
	admin.must(32, object{"User": "admin", "Password": "root"})
	admin.must(3, jobs)
	ready := object{"MessageId": admin.must(37, putOf(object{}, object{})).MessageIDs[1]}
	worker.must(32, object{"User": "worker", "Password": "secret"})
	worker.must(33, object{"Name": "jobs", "Settings": object{}})

	id := object{"MessageId": worker.must(6, jobs).Message.ID}
	worker.must(11, id)
	worker.must(38, object{"Name": "jobs", "Lease": "1h"})
	worker.must(41, object{"MessageId": id["MessageId"], "Lease": "2h"})
	for typ, fields := range map[byte]object{
		5: jobs, 35: {"Name": "jobs", "Settings": object{"paused": true}}, 33: {"Name": "jobs", "Settings": object{"paused": true}},
		37: putOf(object{}), 48: ready, 49: jobs, 50: jobs,
	} {
		wantError(t, worker.do(typ, fields), "forbidden")
	}
	worker.must(39, id)
	last := worker.must(43, object{"Name": "jobs", "Count": 1}).Messages[0]
	if r := worker.must(47, object{"MessageIds": []string{last.ID}}); r.Codes != nil || worker.must(13, nil).InFlight != 0 {
		t.Errorf("got %+v", r)
	}
}

func TestAClientThatDiesOfOneMessageMakesOneDeadLetter(t *testing.T) {
	for typ, amount := range map[byte]string{38: "Max", 43: "Count"} {
		a, p := startWithJobs(t)
		p.must(3, object{"Name": "dead"})
		p.must(35, object{"Name": "jobs", "Settings": object{"max_deliveries": 3, "dead_letter": "dead"}})
		poison := p.must(37, putOf(slices.Repeat([]object{{}}, 501)...)).MessageIDs[0]
		for range 3 {
			victim := dial(t, a)
			s := victim.open()
			if s.send(typ, 1, object{"Name": "jobs", amount: 1000}); s.reply().Messages[0].ID != poison {
				t.Fatal("the first message is not the oldest")
			}
			_ = victim.mux.Close()
			nativetest.Until(t, "it is cleaned up", func() bool { return a.Connections() == 1 && a.Stats("jobs").Leased == 0 })
		}
		nativetest.Until(t, "one is dead and the rest are ready", func() bool { return a.Stats("dead").Ready == 1 && a.Stats("jobs").Ready == 500 })
	}
}
