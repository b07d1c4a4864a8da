package protocol

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/bindings"
	"github.com/lyra-mq/lyra/routing/internal/replication/holder"
	"github.com/lyra-mq/lyra/routing/internal/topics"
)

// at returns a time after the one at which a synctest bubble's clock starts.
func at(seconds int) time.Time { return time.Date(2000, 1, 1, 0, 0, seconds, 0, time.UTC) }

var (
	message  = &mailbox.Message{Body: []byte("body"), Group: "g", NotBefore: at(60)}
	delivery = mailbox.Delivery{
		Message: message, ID: mailbox.NewID(1, 2, 3), Deliveries: 4, LastDelivery: true, Token: 5, Phase: mailbox.Leased,
		PutAt: at(1), ReadyAt: at(2), Deadline: at(3), FirstDeliveredAt: at(4).Add(5),
	}
	settings = mailbox.Settings{
		Lease: new(time.Duration(1)), Delay: 2, Retention: 3, MaxDeliveries: 4, DeadLetter: "d", MaxMessages: new(int64(5)),
		MaxBodyBytes: new(int64(0)), KeyRange: &mailbox.KeyRange{Min: -1, Max: 1}, Dedup: true, Paused: true,
		DeleteWhenUnused: new(time.Duration(0)), Ephemeral: true, Transit: true,
		IdempotencyWindow: new(time.Duration(6)), Metadata: "m", Replicated: true, IdempotencyPerGroup: true,
	}
	filter = []topics.Filter{{Text: "a/#", Pattern: true}}
)

// golden is a value, and how it is sent.
type golden[T Request | Reply | Entry] struct {
	value T
	bytes string
	// open is set if the value holds another package's struct, which may gain fields. Its bytes must only stay readable.
	open bool
}

var requests = []golden[Request]{
	{Request{Op: Put, Shard: 1, Session: 2, Number: 3, Mailbox: 4, Resent: true, Put: &PutArguments{
		Messages: Messages{message}, SkipDuplicates: true, IdempotencyKey: "k", From: &actors.Position{Stream: "s", After: 5, Last: 6}, Sender: "o", Settled: 7,
	}}, "\x87\xa1o\x04\xa1s\x01\xa1e\x02\xa1n\x03\xa1m\x04\xa1r\xc3\xa1p\x86\xa1m\xc4\x1a\x01\x80\x87\xb5\xc3\x03\x00\x00\x00\x10\x17" +
		"\x01g\x11\xf8\x8e\xea\x86\x07\x00\x00\x00body\xa1d\xc3\xa1k\xa1k\xa1f\x83\xa6Stream\xa1s\xa5After\x05\xa4Last\x06\xa1o\xa1" +
		"o\xa1s\x07", false},
	{Request{Op: Settle, Settle: &Settlement{Seq: 1, Verb: mailbox.Nack, For: 2, Delivery: 3, Token: 4, Reason: "r"}},
		"\x84\xa1o\x07\xa1s\x00\xa1e\x00\xa1a\x86\xa1s\x01\xa1v\x01\xa1f\x02\xa1d\x03\xa1t\x04\xa1r\xa1r", false},
	{Request{Op: Take, Args: &Arguments{
		Epoch: holder.Epoch{Generation: 1, Term: 2}, Run: 3, Version: 4, Name: "n", Converting: true, Positions: map[string]uint64{"s": 5},
		Edit: &bindings.Edit{Replace: true, With: filter, Remove: filter, Add: filter},
		Max:  6, Wait: 7, Lease: new(time.Duration(0)), Holder: 8, Who: "w", WholeGroups: true, Uncounted: true,
		Seq: 9, Piece: 10, Call: 11, Bytes: 12, Parcels: 13, Messages: Messages{message}, Deliveries: Deliveries{{ID: delivery.ID}},
		Plan: []byte("p"), OldPlan: []byte("q"),
	}}, "\x84\xa1o\x05\xa1s\x00\xa1e\x00\xa1x\xde\x00\x17\xa5Epoch\x82\xaaGeneration\x01\xa4Term\x02\xa3Run\x03\xa7Version\x04\xa4" +
		"Name\xa1n\xaaConverting\xc3\xa4Edit\x84\xa7Replace\xc3\xa4With\x91\x82\xa4Text\xa3a/#\xa7Pattern\xc3\xa6Remove\x91\x82\xa4" +
		"Text\xa3a/#\xa7Pattern\xc3\xa3Add\x91\x82\xa4Text\xa3a/#\xa7Pattern\xc3\xa9Positions\x81\xa1s\x05\xa3Max\x06\xa4Wait\x07\xa5" +
		"Lease\x00\xa6Holder\x08\xa3Who\xa1w\xabWholeGroups\xc3\xa9Uncounted\xc3\xa3Seq\x09\xa5Piece\x0a\xa4Call\x0b\xa5Bytes\x0c\xa7" +
		"Parcels\x0d\xa8Messages\xc4\x1a\x01\x80\x87\xb5\xc3\x03\x00\x00\x00\x10\x17\x01g\x11\xf8\x8e\xea\x86\x07\x00\x00\x00body\xaa" +
		"Deliveries\xc4!\x01\x80\x87\xb5\xc3\x03\x00\x00\x00\x00\x01\x00\x00\x00\x00\x02\x00\x00\x00\x00\x00\x03\x00\x00\x00\x00\x00" +
		"\x00\x00\x00\x00\x00\x00\xa4Plan\xc4\x01p\xa7OldPlan\xc4\x01q", false},
	{Request{Op: AdoptKeyedPuts, Args: &Arguments{KeyedPuts: []mailbox.KeyedPut{{Key: "k", At: -1, Count: 2, First: 3, Skipped: "s", Issuer: mailbox.NewID(1, 2, 0)}}}},
		"\x84\xa1o\x1b\xa1s\x00\xa1e\x00\xa1x\x81\xa9KeyedPuts\x91\x86\xa3Key\xa1k\xa2At\xff\xa5Count\x02\xa5First\x03\xa7Skipped\xa1s" +
			"\xa6Issuer\xc4$00000000-0100-0000-0002-000000000000", true},
	{Request{Op: Configure, Args: &Arguments{Settings: &settings, Old: &mailbox.Settings{Paused: true}}},
		"\x84\xa1o\x0f\xa1s\x00\xa1e\x00\xa1x\x82\xa8Settings\xde\x00\x11\xa5Lease\x01\xa5Delay\x02\xa9Retention\x03\xadMaxDeliver" +
			"ies\x04\xaaDeadLetter\xa1d\xabMaxMessages\x05\xacMaxBodyBytes\x00\xa8KeyRange\x82\xa3Min\xff\xa3Max\x01\xa5Dedup\xc3\xa6P" +
			"aused\xc3\xb0DeleteWhenUnused\x00\xa9Ephemeral\xc3\xa7Transit\xc3\xb1IdempotencyWindow\x06\xa8Metadata\xa1m\xaaReplicated" +
			"\xc3\xb3IdempotencyPerGroup\xc3" +
			"\xa3Old\xde\x00\x11\xa5Lease\xc0\xa5Delay\x00\xa9Retention\x00\xadMaxDeliveries\x00\xaaDeadLetter\xa0\xabMaxMessages\xc0" +
			"\xacMaxBodyBytes\xc0\xa8KeyRange\xc0\xa5Dedup\xc2\xa6Paused\xc3\xb0DeleteWhenUnused\xc0\xa9Ephemeral\xc2\xa7Transit\xc2\xb1" +
			"IdempotencyWindow\xc0\xa8Metadata\xa0\xaaReplicated\xc2" +
			"\xb3IdempotencyPerGroup\xc2", true},
}

var replies = []golden[Reply]{
	{Reply{Shard: 1, Session: 2, Number: 3, IDs: IDs{delivery.ID, {}}, Deliveries: Deliveries{delivery}, Parcel: 4, Room: 5},
		"\x87\xa1s\x01\xa1e\x02\xa1n\x03\xa1i\xc4 \x00\x00\x00\x00\x01\x00\x00\x00\x00\x02\x00\x00\x00\x00\x00\x03\x00\x00\x00\x00" +
			"\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\xa1d\xc4K\x01\x80\x87\xb5\xc3\x03\x00\x00\x00\x00\x01\x00\x00\x00\x00\x02" +
			"\x00\x00\x00\x00\x00\x03\x09\x05\x06leased\x01\x81\x87\xb5\xc3\x03\x01\x82\x87\xb5\xc3\x03\x01\x83\x87\xb5\xc3\x03\x06\x84" +
			"\x87\xb5\xc3\x03\x00\x00\x00\x10\x17\x01g\x11\xf8\x8e\xea\x86\x07\x00\x00\x00body\xa1p\x04\xa1r\x05", false},
	{Reply{Results: &Results{Informed: []string{"a"}}}, "\x83\xa1s\x00\xa1e\x00\xa1x\x81\xa8Informed\x91\xa1a", false},
	{Reply{Error: &Failure{Code: mailbox.ErrKeyRange, Cause: "c", Min: -1, Max: 1}},
		"\x83\xa1s\x00\xa1e\x00\xa1f\x84\xa4Code\xb0key out of range\xa5Cause\xa1c\xa3Min\xff\xa3Max\x01", false},
	{Reply{Results: &Results{
		Ended: true, Catalog: &Catalog{Version: 1, Whole: true, Entries: []Entry{{Name: "n", Number: 2}}}, Changed: true, Count: 3, Data: []byte("d"),
	}}, "\x83\xa1s\x00\xa1e\x00\xa1x\x85\xa5Ended\xc3\xa7Catalog\x83\xa7Version\x01\xa5Whole\xc3\xa7Entries\x91\x82\xa4Name\xa1n\xa6" +
		"Number\x02\xa7Changed\xc3\xa5Count\x03\xa4Data\xc4\x01d", false},
	{Reply{Results: &Results{
		Settings: &mailbox.Settings{Dedup: true}, Waiters: []actors.Waiting{{Who: "w", Since: time.Unix(1, 0), Consumer: true}},
		Stats: &actors.Stats{
			Name: "n", OldestAge: 1, NextDue: time.Unix(2, 0), Copies: &actors.Copies{Leader: "a", Replicas: []string{"a"}},
			Counts: mailbox.Counts{Ready: 3, Leased: 4, Delayed: 5, Waiters: 6, Consumers: 7, Bytes: 8, Totals: mailbox.Totals{
				Puts: 9, Takes: 10, Acks: 11, Nacks: 12, Redeliveries: 13, Timeouts: 14, Expired: 15, DeadLetters: 16,
			}},
		},
	}}, "\x83\xa1s\x00\xa1e\x00\xa1x\x83\xa8Settings\xde\x00\x11\xa5Lease\xc0\xa5Delay\x00\xa9Retention\x00\xadMaxDeliveries\x00\xaa" +
		"DeadLetter\xa0\xabMaxMessages\xc0\xacMaxBodyBytes\xc0\xa8KeyRange\xc0\xa5Dedup\xc3\xa6Paused\xc2\xb0DeleteWhenUnused\xc0\xa9" +
		"Ephemeral\xc2\xa7Transit\xc2\xb1IdempotencyWindow\xc0\xa8Metadata\xa0\xaaReplicated\xc2" +
		"\xb3IdempotencyPerGroup\xc2\xa5Stats\x8c\xa4Name\xa1n\xa8Sett" +
		"ings\xde\x00\x11\xa5Lease\xc0\xa5Delay\x00\xa9Retention\x00\xadMaxDeliveries\x00\xaaDeadLetter\xa0\xabMaxMessages\xc0\xac" +
		"MaxBodyBytes\xc0\xa8KeyRange\xc0\xa5Dedup\xc2\xa6Paused\xc2\xb0DeleteWhenUnused\xc0\xa9Ephemeral\xc2\xa7Transit\xc2\xb1Id" +
		"empotencyWindow\xc0\xa8Metadata\xa0\xaaReplicated\xc2" +
		"\xb3IdempotencyPerGroup\xc2\xa5Ready\x03\xa6Leased\x04\xa7Delayed\x05\xa7Waiters\x06\xa9Consume" +
		"rs\x07\xa5Bytes\x08\xa6Totals\x88\xa4Puts\x09\xa5Takes\x0a\xa4Acks\x0b\xa5Nacks\x0c\xacRedeliveries\x0d\xa8Timeouts\x0e\xa7" +
		"Expired\x0f\xabDeadLetters\x10\xa9OldestAge\x01\xa7NextDue\xd6\xff\x00\x00\x00\x02\xa6Copies\x82\xa6Leader\xa1a\xa8Replic" +
		"as\x91\xa1a\xa7Waiters\x91\x83\xa3Who\xa1w\xa5Since\xd6\xff\x00\x00\x00\x01\xa8Consumer\xc3", true},
}

// Entries are also stored, as the rows of store.Replicated.
var entries = []golden[Entry]{
	{Entry{Name: "n", Number: 1, Filter: "pa/#", Gone: true}, "\x84\xa4Name\xa1n\xa6Number\x01\xa6Filter\xa4pa/#\xa4Gone\xc3", false},
	{Entry{Name: "n", Number: 1, Settings: &mailbox.Settings{Replicated: true}},
		"\x83\xa4Name\xa1n\xa6Number\x01\xa8Settings\xde\x00\x11\xa5Lease\xc0\xa5Delay\x00\xa9Retention\x00\xadMaxDeliveries\x00\xaa" +
			"DeadLetter\xa0\xabMaxMessages\xc0\xacMaxBodyBytes\xc0\xa8KeyRange\xc0\xa5Dedup\xc2\xa6Paused\xc2\xb0DeleteWhenUnused\xc0\xa9" +
			"Ephemeral\xc2\xa7Transit\xc2\xb1IdempotencyWindow\xc0\xa8Metadata\xa0\xaaReplicated\xc3\xb3IdempotencyPerGroup\xc2", true},
}

func checkGolden[T Request | Reply | Entry](t *testing.T, all []golden[T]) {
	for _, g := range all {
		if got := Append(nil, &g.value); string(got) != g.bytes && !g.open {
			t.Errorf("it is sent as %+q", got)
		}
		if got, err := Parse[T]([]byte(g.bytes)); err != nil || !reflect.DeepEqual(*got, g.value) {
			t.Errorf("%+q is read as %+v, %v", g.bytes, *got, err)
		}
	}
}

// If this fails, agents of different releases do not understand each other.
func TestGoldenBytes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // lists carry the time at which they are sent
		checkGolden(t, requests)
		checkGolden(t, replies)
		checkGolden(t, entries)
	})
	ops := []Op{
		Attach, Heard, Declare, Put, Take, Consume, Settle, Release, Flush, Stats, Peek, Waiters, Purge, Claim, Configure, Abandon, Rebind,
		Move, Proceed, Cancel, Refill, Close, Fetch, Converted, AdoptPositions, SwapPlan, AdoptKeyedPuts, ListInformed, KeepInUse,
	}
	for i, op := range ops {
		if int(op) != i+1 {
			t.Errorf("operation %d has become %d", i+1, op)
		}
	}
	verbs := []mailbox.Verb{mailbox.Ack, mailbox.Nack, mailbox.Extend, mailbox.Return, mailbox.Remove, mailbox.RemoveUnleased}
	if !slices.Equal(verbs, []mailbox.Verb{0, 1, 2, 3, 4, 5}) {
		t.Errorf("the verbs have become %d", verbs)
	}
}

// Deliveries are encoded by hand, so a new field would silently stay behind at the leader.
func TestTheGoldenDeliveryHasEveryField(t *testing.T) {
	for field, value := range reflect.ValueOf(delivery).Fields() {
		if value.IsZero() {
			t.Errorf("%s is not set", field.Name)
		}
	}
}

func TestAnUnknownKeyIsIgnored(t *testing.T) {
	got, err := Parse[Request]([]byte("\x83\xa1o\x09\xa5later\x92\x01\x81\xa1k\xc0\xa1n\x07"))
	if err != nil || *got != (Request{Op: Flush, Number: 7}) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestTimesMoveToTheReceiversClock(t *testing.T) {
	for ahead, moved := range map[time.Duration]time.Duration{maxSkew: 0, time.Hour: time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			payload := Append(nil, &Request{Args: &Arguments{Messages: Messages{message}, Deliveries: Deliveries{delivery, {}}}})
			time.Sleep(ahead)
			got, err := Parse[Request](payload)
			if err != nil {
				t.Fatal(err)
			}
			notBefore, deadline, none := got.Args.Messages[0].NotBefore, got.Args.Deliveries[0].Deadline, got.Args.Deliveries[1].Deadline
			if notBefore.Sub(message.NotBefore) != moved || deadline.Sub(delivery.Deadline) != moved || !none.IsZero() {
				t.Errorf("with a clock %v ahead: %v, %v and %v", ahead, notBefore, deadline, none)
			}
		})
	}
}

func TestErrorsKeepTheirMeaning(t *testing.T) {
	for sent, want := range map[error]error{
		nil: nil, actors.ErrStoredBefore: actors.ErrStoredBefore, actors.ErrOutOfTurn: actors.ErrOutOfTurn,
		fmt.Errorf("wrapped: %w", mailbox.ErrStale.With("why")): mailbox.ErrStale,
		mailbox.ErrNoMessage:        mailbox.ErrNoMessage,
		errors.New("anything else"): mailbox.ErrInternal,
	} {
		if got, err := Parse[Reply](Append(nil, &Reply{Error: FailureOf(sent)})); err != nil || !errors.Is(got.Error.Err(), want) {
			t.Errorf("%v arrives as %v, %v", sent, got.Error.Err(), err)
		}
	}
}

// checkParse requires that whatever can be read can be sent on, and read again.
func checkParse[T Request | Reply | Entry](t *testing.T, payload []byte) {
	if value, err := Parse[T](payload); err == nil {
		if _, err := Parse[T](Append(nil, value)); err != nil {
			t.Errorf("%+v cannot be sent on: %v", value, err)
		}
	}
}

func addSeeds[T Request | Reply | Entry](f *testing.F, all []golden[T]) {
	for _, g := range all {
		f.Add([]byte(g.bytes))
	}
}

func FuzzParse(f *testing.F) {
	addSeeds(f, requests)
	addSeeds(f, replies)
	addSeeds(f, entries)
	f.Add([]byte("\x81\xa1x\x81\xa7Waiters\xdd\xff\xff\xff\xff"))
	f.Add([]byte("\x82\xa1i\xc0\xa1d\xc0"))
	f.Fuzz(func(t *testing.T, payload []byte) {
		checkParse[Request](t, payload)
		checkParse[Reply](t, payload)
		checkParse[Entry](t, payload)
	})
}
