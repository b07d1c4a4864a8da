package store

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

var fullMessage = &mailbox.Message{
	Body:        []byte("body"),
	Headers:     mailbox.Headers{{Name: "h", Value: "v"}, {Name: "n", Value: "1", Kind: mailbox.JSONHeader}},
	ContentType: "a", ContentEncoding: "b", CorrelationID: "c", ReplyTo: "d", Type: "e", UserID: "f", AppID: "g", Topic: "h", Label: "i",
	Timestamp: time.Unix(1, 2).In(time.FixedZone("", 3600)), NotBefore: time.Unix(3, 4).UTC(),
	Key: -5, Tries: 6, Priority: 7,
	Transit: &mailbox.Transit{Following: 1, RefuseDuplicates: true, Copies: "x y"},
}

// If this fails, the change needs a new format and a migration.
func TestGoldenRecords(t *testing.T) {
	s := open(t, Options{})
	b := s.NewBatch()
	b.IssueNumber(300)
	b.Define(Definition{Number: 300, Name: "jobs", Settings: mailbox.Settings{
		Lease: new(time.Duration(1)), Delay: 2, Retention: 3, MaxDeliveries: 4, DeadLetter: "d", MaxMessages: new(int64(5)),
		MaxBodyBytes: new(int64(0)), KeyRange: &mailbox.KeyRange{Min: -1, Max: 1}, Dedup: true, Paused: true,
		DeleteWhenUnused: new(time.Duration(0)), Ephemeral: true, Transit: true,
	}})
	b.Reserve(300, 65537)
	b.SetPosition(300, "from", 9)
	b.Put(300, mailbox.Stored{Seq: 1, Key: -5, At: 10, Due: 12, Size: 100}, fullMessage)
	b.Put(300, mailbox.Stored{Seq: 2, Size: inlineBytes + 1}, &mailbox.Message{Body: []byte("large")})
	b.Apply(300, mailbox.Changes{Marks: []mailbox.Mark{{Seq: 1, Deliveries: 2, Due: 20, Deadline: 30}}})
	b.SetRow(Bindings, "key", []byte("value"))
	must(t, s.Sync(b))

	var got strings.Builder
	reader := s.NewReader()
	defer reader.Close()
	got.WriteString(quoteRecords(t, reader, mailboxPrefix, lastNumberKey[0], contentsPrefix, tablePrefix))
	fmt.Fprintf(&got, "%q %s\n", commitRecord{1, 2, 3}.append(nil), marshal(agentRecord{"id", []era{{4, 5}}}))
	const want = `"m\x00\x00\x00\x01,\x00" "{\"name\":\"jobs\",\"settings\":{\"lease\":1,\"delay\":2,\"retention\":3,\"max_deliveries\":4,\"dead_letter\":\"d\",\"max_messages\":5,\"max_body_bytes\":0,\"key_range\":{\"Min\":-1,\"Max\":1},\"dedup\":true,\"paused\":true,\"delete_when_unused\":0,\"ephemeral\":true,\"transit\":true}}"
"m\x00\x00\x00\x01,\x01\x00\x00\x00\x00\x00\x01\x00" "\t\x14\x04d\x01\x01a\x02\x01b\x03\x01c\x04\x01d\x05\x01e\x06\x01f\a\x01g\b\x01h\t\x01i\x10\x02\x04\xa08\x11\x06\b\x00\x12\t\x13\x06\x14\a\x15\x00\x01h\x01v\x15\x01\x01n\x011\x16\x03\x03x y\x00body"
"m\x00\x00\x00\x01,\x01\x00\x00\x00\x00\x00\x01\x01" "\x02(<"
"m\x00\x00\x00\x01,\x01\x00\x00\x00\x00\x00\x02\x00" "\x00\x00\x00\x81\b"
"m\x00\x00\x00\x01,\x02" "\x81\x80\x04"
"m\x00\x00\x00\x01,\x03from" "\t"
"n" "\xac\x02"
"p\x00\x00\x00\x01,\x00\x00\x00\x00\x00\x02" "\x00large"
"tbkey" "value"
"\x01\x04\x06" {"identity":"id","eras":[{"tag":4,"first_seq":5}]}
`
	if got.String() != want {
		t.Errorf("the records are\n%s", &got)
	}
}

// If this fails, the change needs a new format and a migration.
func TestGoldenRecordsOfFormat2(t *testing.T) {
	s := open(t, Options{})
	b := s.NewBatch()
	b.Define(Definition{Number: 1, Name: "jobs", Settings: mailbox.Settings{
		IdempotencyWindow: new(time.Duration(0)), Metadata: "m", Replicated: true, IdempotencyPerGroup: true,
	}})
	small := &mailbox.Message{Body: []byte("body"), Group: "grp", Headers: format2Message().Headers, Transit: format2Message().Transit}
	large := &mailbox.Message{Body: []byte("large"), Group: "other"}
	stored := []mailbox.Stored{{Seq: 1, Size: 100, Group: "grp"}, {Seq: 2, Size: inlineBytes + 1, Group: "other"}}
	mark := mailbox.Mark{Seq: 1, Deliveries: 2, Due: 3, Deadline: 4, Token: 5, FirstDelivered: 6, Interrupted: true, Reason: "why"}
	put := mailbox.KeyedPut{Key: "once", At: 258, Count: 3, First: 1, Skipped: "\x02"}
	b.Put(1, stored[0], small)
	b.Put(1, stored[1], large)
	b.Apply(1, mailbox.Changes{Marks: []mailbox.Mark{mark}, Remembered: []mailbox.KeyedPut{put}})
	must(t, s.Sync(b))

	reader := s.NewReader()
	defer reader.Close()
	const want = `"m\x00\x00\x00\x00\x01\x00" "{\"name\":\"jobs\",\"settings\":{\"idempotency_window\":0,\"metadata\":\"m\",\"replicated\":true,\"idempotency_per_group\":true}}"
"m\x00\x00\x00\x00\x01\x01\x00\x00\x00\x00\x00\x01\x00" "\x00\x00\x00d\x17\x03grp\x15\x01\x01k\b[\"/w==\"]\x19\x04\x91\xc4\x01\xff\x16\x00\x00\x18\x04once\x00body"
"m\x00\x00\x00\x00\x01\x01\x00\x00\x00\x00\x00\x01\x01" "\x02\x06\b\x05\f\x01\x03why"
"m\x00\x00\x00\x00\x01\x01\x00\x00\x00\x00\x00\x02\x00" "\x00\x00\x00\x81\b\x17\x05other"
"m\x00\x00\x00\x00\x01\x04\x00\x00\x00\x00\x00\x00\x01\x02once" "\x01\x03\x01\x02"
"p\x00\x00\x00\x00\x01\x00\x00\x00\x00\x00\x02" "\x00large"
`
	if got := quoteRecords(t, reader, mailboxPrefix, contentsPrefix); got != want {
		t.Errorf("the records are\n%s", got)
	}

	var loaded []mailbox.Stored
	var marks []mailbox.Mark
	ledger, err := reader.Load(1, func(m mailbox.Stored, mark *mailbox.Mark) {
		if loaded = append(loaded, m); mark != nil {
			marks = append(marks, *mark)
		}
	})
	if err != nil || !slices.Equal(loaded, stored) || !slices.Equal(marks, []mailbox.Mark{mark}) ||
		!slices.Equal(ledger.KeyedPuts, []mailbox.KeyedPut{put}) {
		t.Errorf("loaded %+v, %+v, %+v, %v", loaded, marks, ledger, err)
	}
	for i, want := range []*mailbox.Message{small, large} {
		if got, _, err := reader.Message(1, stored[i].Seq); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v; want %+v", got, err, want)
		}
	}
}

// quoteRecords returns a line for each record whose key has one of the prefixes.
func quoteRecords(t *testing.T, reader *Reader, prefixes ...byte) string {
	var lines strings.Builder
	for _, prefix := range prefixes {
		must(t, reader.scan([]byte{prefix}, func(key, value []byte) error {
			fmt.Fprintf(&lines, "%q %q\n", key, value)
			return nil
		}))
	}
	return lines.String()
}

func TestEachNewFieldNeedsFormat2(t *testing.T) {
	if format := MessageFormat(fullMessage); format != 1 {
		t.Errorf("a message with only the fields of format 1 needs format %d", format)
	}
	full := format2Message()
	for _, m := range []*mailbox.Message{{Group: full.Group}, {Headers: full.Headers}, {Transit: full.Transit}} {
		if format := MessageFormat(m); format != 2 {
			t.Errorf("%+v needs format %d", m, format)
		}
	}
}

// format2Message is fullMessage with every field that format 2 adds.
func format2Message() *mailbox.Message {
	m := *fullMessage
	m.Group = "grp"
	m.Headers = mailbox.Headers{{Name: "k", Value: `["/w=="]`, Kind: mailbox.JSONHeader, Msgpack: "\x91\xc4\x01\xff"}}
	m.Transit = &mailbox.Transit{IdempotencyKey: "once"}
	return &m
}

func TestMessagesComeBackWhole(t *testing.T) {
	for i, v := 0, reflect.ValueOf(*format2Message()); i < v.NumField(); i++ {
		if v.Field(i).IsZero() {
			t.Errorf("the test message lacks %s", v.Type().Field(i).Name)
		}
	}
	for _, m := range []*mailbox.Message{fullMessage, format2Message()} {
		if got, err := ParseMessage(AppendMessage(nil, m)); err != nil || !reflect.DeepEqual(got, m) {
			t.Errorf("got %+v, %v", got, err)
		}
	}
}

func TestLargeMessagesComeInPiecesAndLeaveNone(t *testing.T) {
	if size := fullMessage.Size(); size != 97 {
		t.Errorf("Size is %d: stored messages would not find their pieces", size)
	}
	s := open(t, Options{})
	for seq, size := range []int{pieceBytes - 200, pieceBytes - 93, pieceBytes, 3*pieceBytes + 1} {
		for _, inHeader := range []bool{false, true} {
			m, text := *fullMessage, strings.Repeat("0123456789", size)[:size]
			if m.Body = []byte(text); inHeader {
				m.Body, m.Headers = []byte("body"), m.Headers.With("large", text)
			}
			stored, b := mailbox.Stored{Seq: uint64(1 + seq), Size: uint32(m.Size())}, s.NewBatch()
			b.Put(1, stored, &m)
			must(t, s.Sync(b))
			reader := s.NewReader()
			got, _, err := reader.Message(1, stored.Seq)
			if reader.Close(); err != nil || !reflect.DeepEqual(got, &m) {
				t.Errorf("%d bytes did not come back whole: %v", size, err)
			}
			b = s.NewBatch()
			b.Remove(1, mailbox.Removal{Seq: stored.Seq, Size: stored.Size})
			must(t, s.Sync(b))
		}
	}
	reader := s.NewReader()
	defer reader.Close()
	must(t, reader.scan([]byte{contentsPrefix}, func([]byte, []byte) error { return errors.New("it is left over") }))
}

func FuzzParseMessage(f *testing.F) {
	f.Add(AppendMessage(nil, format2Message()))
	f.Add([]byte("\x15\xf8\x01\x00\x00\x00body")) // a header's kind of two bytes
	whole := AppendMessage(nil, fullMessage)
	for n := 0; n <= len(whole); n += 7 {
		f.Add(whole[:n])
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if m, err := ParseMessage(data); err == nil {
			if again, err := ParseMessage(AppendMessage(nil, m)); err != nil || string(again.Body) != string(m.Body) {
				t.Errorf("%+v does not survive being written: %v", m, err)
			}
		}
	})
}
