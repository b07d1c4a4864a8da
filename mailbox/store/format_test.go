package store

import (
	"errors"
	"fmt"
	"reflect"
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
	for _, prefix := range []byte{mailboxPrefix, lastNumberKey[0], contentsPrefix, tablePrefix} {
		must(t, reader.scan([]byte{prefix}, func(key, value []byte) error {
			fmt.Fprintf(&got, "%q %q\n", key, value)
			return nil
		}))
	}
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
