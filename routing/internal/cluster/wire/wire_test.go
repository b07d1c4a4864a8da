package wire

import (
	"reflect"
	"testing"

	"github.com/vmihailenco/msgpack/v5"
)

type object = map[string]any

func decode(t *testing.T, value object) (*Envelope, error) {
	data, err := msgpack.Marshal(value)
	if err != nil {
		t.Fatal(err)
	}
	return Decode[Envelope](data)
}

func TestEveryTypeCanGrow(t *testing.T) {
	later := object{"nested": []any{1, "two"}}
	got, err := decode(t, object{
		"Later": later,
		"From":  object{"Later": later, "Name": "a", "Level": 99},
		"News": object{
			"Later": later, "Changes": []any{[]any{"mjobs", true, later, 7}, []any{"mnext", false}},
			"Shared": []any{object{"Later": later, "Key": "k"}},
		},
		"Fetch":    object{"Later": later, "Round": 1},
		"Shipment": object{"Later": later, "Serial": 2},
		"Result":   object{"Later": later, "Refusal": object{"Later": later, "Cause": "why"}},
	})
	if err != nil {
		t.Fatal(err)
	}
	if want := []Change{{Key: "mjobs", Gone: true}, {Key: "mnext"}}; !reflect.DeepEqual(got.Update.Changes, want) {
		t.Errorf("the changes are %+v", got.Update.Changes)
	}
	if got.From != (Member{Name: "a", Level: 99}) || got.Update.Shared[0].Key != "k" ||
		got.Fetch.Round != 1 || got.Shipment.Serial != 2 || got.Result.Refusal.Cause != "why" {
		t.Errorf("the known fields were not all read: %+v", got)
	}
}

func TestAShortChangeIsAnError(t *testing.T) {
	if _, err := decode(t, object{"News": object{"Changes": []any{[]any{"mjobs"}}}}); err == nil {
		t.Error("it was read")
	}
}

// An agent of level 0 fails on any other shape.
func TestAChangeIsSentAsAnArrayOfTwo(t *testing.T) {
	var got struct{ News struct{ Changes [][]any } }
	err := msgpack.Unmarshal(Encode(&Envelope{Update: &Update{Changes: []Change{{Key: "mjobs"}}}}), &got)
	if want := [][]any{{"mjobs", false}}; err != nil || !reflect.DeepEqual(got.News.Changes, want) {
		t.Errorf("got %v, %v", got, err)
	}
}

// FuzzDecode requires that what is read can be sent on, and read again.
func FuzzDecode(f *testing.F) {
	f.Add(Encode(&Envelope{From: Member{Name: "a"}, Shipment: &Shipment{Batches: []byte("x")}, Result: &Result{Counts: map[int]int{1: 2}}}))
	f.Add(Encode(&Envelope{Update: &Update{Changes: []Change{{Key: "mjobs"}}}, Fetch: &Fetch{}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		e, err := Decode[Envelope](data)
		if err != nil {
			return
		}
		if again, err := Decode[Envelope](Encode(e)); err != nil || again.From != e.From {
			t.Errorf("%+v becomes %+v, %v", e, again, err)
		}
	})
}

func TestAResultsCountsArrive(t *testing.T) {
	if e, err := Decode[Envelope](Encode(&Envelope{Result: &Result{Counts: map[int]int{1: 2}}})); err != nil || e.Result.Counts[1] != 2 {
		t.Errorf("got %+v, %v", e.Result, err)
	}
}
