package mailbox

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"
	"unsafe"
)

const second = Time(time.Second)

func bodies(texts ...string) (messages []*Message) {
	for _, text := range texts {
		messages = append(messages, &Message{Body: []byte(text)})
	}
	return messages
}

func put(t *testing.T, s *State, messages []*Message) {
	t.Helper()
	stored, err := s.Admit(0, time.Time{}, messages, false)
	if err != nil {
		t.Fatal(err)
	}
	s.Reveal(0, stored)
}

func dispatch(s *State, now Time) map[*Waiter][]uint64 {
	got := map[*Waiter][]uint64{}
	for w, view := range s.Dispatch(now) {
		got[w] = append(got[w], view.Seq)
	}
	return got
}

func settle(t *testing.T, s *State, now Time, verb Verb, seq uint64) {
	t.Helper()
	if err := s.Settle(now, Settlement{ID: NewID(0, 0, seq), Verb: verb}); err != nil {
		t.Fatal(err)
	}
}

func wantSeqs(t *testing.T, got []uint64, want ...uint64) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("got messages %v, want %v", got, want)
	}
}

func TestTakesAreFirstComeFirstServed(t *testing.T) {
	s := NewState(0, Settings{Paused: true})
	first, gone, last := &Waiter{Max: 2}, &Waiter{Max: 1}, &Waiter{Max: 5}
	for _, w := range []*Waiter{first, gone, last} {
		s.Wait(w)
	}
	s.Cancel(0, gone)
	put(t, s, bodies("a", "b", "c"))
	if got := dispatch(s, 0); len(got) > 0 {
		t.Fatalf("a paused mailbox delivered %v", got)
	}
	s.Configure(0, Settings{})
	got := dispatch(s, 0)
	wantSeqs(t, got[first], 1, 2)
	wantSeqs(t, got[gone])
	wantSeqs(t, got[last], 3)
}

func TestConsumersTakeTurnsWithinTheirWindows(t *testing.T) {
	s := NewState(0, Settings{})
	narrow, wide := &Waiter{Max: 2, Holder: 1, Standing: true}, &Waiter{Max: 100, Holder: 2, Standing: true}
	s.Wait(narrow)
	s.Wait(wide)
	put(t, s, bodies("1", "2", "3", "4", "5", "6"))
	got := dispatch(s, 0)
	wantSeqs(t, got[narrow], 1, 3)
	wantSeqs(t, got[wide], 2, 4, 5, 6)

	// One that has passed nothing on gets no more, until it has.
	s.Release(0, narrow.Holder)
	put(t, s, bodies(strings.Repeat("x", ConsumerBytes), "8"))
	wantSeqs(t, dispatch(s, 0)[wide], 1, 3, 7)
	s.Refill(wide, ConsumerBytes)
	wantSeqs(t, dispatch(s, 0)[wide], 8)
}

func TestSettingsRefuseTheWholeBatch(t *testing.T) {
	for name, c := range map[string]struct {
		settings Settings
		want     Code
	}{
		"full":      {Settings{MaxMessages: new(int64(1))}, ErrFull},
		"no space":  {Settings{MaxMessages: new(int64(0))}, ErrFull},
		"body":      {Settings{MaxBodyBytes: new(int64(2))}, ErrTooLarge},
		"key":       {Settings{KeyRange: &KeyRange{1, 5}}, ErrKeyRange},
		"duplicate": {Settings{Dedup: true}, ErrDuplicate},
	} {
		s := NewState(0, c.settings)
		if _, err := s.Admit(0, time.Time{}, bodies("a", "long", "a"), false); !errors.Is(err, c.want) || s.total() > 0 {
			t.Errorf("%s: got %v and %d messages, want %v and none", name, err, s.total(), c.want)
		}
	}
}

func TestDedupForgetsWhatIsGone(t *testing.T) {
	s := NewState(0, Settings{Dedup: true})
	put(t, s, bodies("a"))
	stored, err := s.Admit(0, time.Time{}, bodies("a", "b", "b"), true)
	if err != nil {
		t.Fatal(err)
	}
	wantSeqs(t, []uint64{stored[0].Seq, stored[1].Seq, stored[2].Seq}, 0, 2, 0)
	s.Reveal(0, stored)
	settle(t, s, 0, Remove, 1)
	put(t, s, bodies("a"))
}

func TestAStaleDeliveryCannotDisturbTheNext(t *testing.T) {
	s := NewState(0, Settings{Lease: new(time.Second)})
	put(t, s, bodies("a"))
	for _, now := range []Time{0, second} {
		s.Advance(now)
		s.Wait(&Waiter{Max: 1})
		dispatch(s, now)
	}
	if err := s.Settle(second, Settlement{ID: NewID(0, 0, 1), Delivery: 1}); !errors.Is(err, ErrStale) {
		t.Fatalf("the first delivery's ack: %v", err)
	}
	if err := s.Settle(second, Settlement{ID: NewID(0, 0, 1), Delivery: 2}); err != nil {
		t.Fatal(err)
	}
}

func TestAQuickJobCostsNoExtraWrite(t *testing.T) {
	s := NewState(0, Settings{})
	put(t, s, bodies("quick", "slow"))
	s.Wait(&Waiter{Max: 2})
	dispatch(s, 0)
	s.Advance(second / 2)
	settle(t, s, second/2, Ack, 1)
	s.Advance(second)
	want := []Mark{{Seq: 2, Deliveries: 1, Deadline: Time(DefaultLease), Token: 2}}
	if got := s.Changes(); !slices.Equal(got.Marks, want) || got.Removals[0].Marked {
		t.Fatalf("got %+v, want marks %+v", got, want)
	}
}

func withMovingLetter(t *testing.T) (*State, View) {
	s := NewState(0, Settings{MaxDeliveries: 1, DeadLetter: "dead"})
	put(t, s, bodies("a"))
	s.Wait(&Waiter{Max: 1})
	dispatch(s, 0)
	settle(t, s, 0, Nack, 1)
	letter, _ := s.NextDeadLetter(0)
	return s, letter
}

func TestADeadLetterOnItsWayCannotBeRemoved(t *testing.T) {
	s, letter := withMovingLetter(t)
	if err := s.Settle(0, Settlement{ID: NewID(0, 0, 1), Verb: Remove}); !errors.Is(err, ErrUnavailable) {
		t.Fatalf("got %v, though its copy may arrive", err)
	}
	s.Moved(0, letter, false)
	settle(t, s, 0, Remove, 1)
}

func TestARefusedDeadLetterStaysAndIsRetried(t *testing.T) {
	s, letter := withMovingLetter(t)
	s.Moved(0, letter, false)
	if _, again := s.NextDeadLetter(0); again || s.Summary().Delayed != 1 || s.NextDeadline() != Time(moveRetry) {
		t.Fatalf("after a refusal: %+v, next deadline %d", s.Summary(), s.NextDeadline())
	}
	s.Configure(0, Settings{})
	if s.Summary().Ready != 1 {
		t.Fatalf("without max_deliveries it should be ready again: %+v", s.Summary())
	}
}

func TestUnused(t *testing.T) {
	s := NewState(0, Settings{DeleteWhenUnused: new(2 * time.Second)})
	s.Keep(0, 30*time.Second)
	if s.Unused(29*second) || !s.Unused(30*second) {
		t.Fatal("consumers should get 30 s to come")
	}
	w := &Waiter{Max: 1, Holder: 1, Standing: true}
	s.Wait(w)
	if s.Unused(100*second) || s.NextDeadline() != Never {
		t.Fatal("a mailbox with a consumer is in use, and needs no timer")
	}
	s.Release(5*second, w.Holder)
	if s.Unused(6*second) || !s.Unused(7*second) {
		t.Fatal("it should go 2 s after its consumer")
	}
}

func TestMemoryFollowsWhatIsHeld(t *testing.T) {
	if size := unsafe.Sizeof(entry{}); size != 32 {
		t.Errorf("an entry takes %d bytes", size)
	}
	// One message in each page stays, and the rest pass through.
	s := NewState(0, Settings{})
	for seq := uint64(1); seq <= 100*pageSize; seq++ {
		put(t, s, bodies("x"))
		s.Wait(&Waiter{Max: 1})
		dispatch(s, 0)
		if seq%pageSize != 0 {
			settle(t, s, 0, Ack, seq)
		}
	}
	capacity := 0
	for _, p := range s.index.pages {
		capacity += cap(p.entries)
	}
	if capacity > 1000 || len(s.leases.wakes) > 300 {
		t.Errorf("100 messages hold capacity for %d entries and %d timers", capacity, len(s.leases.wakes))
	}
}

func TestIDs(t *testing.T) {
	id := NewID(0x0102030405, 0x060708090a, 0x0b0c0d0e0f10)
	const text = "01020304-0506-0708-090a-0b0c0d0e0f10"
	parsed, err := ParseID(strings.ToUpper(text))
	if id.String() != text || parsed != id || err != nil {
		t.Errorf("got %s, and %s %v back", id, parsed, err)
	}
	if id.Tag() != 0x0102030405 || id.Number() != 0x060708090a || id.Seq() != 0x0b0c0d0e0f10 {
		t.Errorf("parts %x %x %x", id.Tag(), id.Number(), id.Seq())
	}
	for _, bad := range []string{"", text[1:], text + "0", strings.ReplaceAll(text, "-", "0"), strings.ReplaceAll(text, "a", "g")} {
		if _, err := ParseID(bad); !errors.Is(err, ErrNoMessage) {
			t.Errorf("ParseID(%q): %v", bad, err)
		}
	}
}

func TestNames(t *testing.T) {
	for name, good := range map[string]bool{
		"jobs": true, "a/b": true, "задачи": true, "a:b": true, strings.Repeat("x", 255): true,
		"": false, ":mine": false, "a b": false, "a\u00a0b": false, "a\x7f": false, "\xff": false, strings.Repeat("x", 256): false,
	} {
		if err := CheckName(name); (err == nil) != good {
			t.Errorf("CheckName(%q): %v", name, err)
		}
	}
}

func TestEndlessNacksLeaveNothingBehind(t *testing.T) {
	s := NewState(0, Settings{})
	put(t, s, []*Message{{Key: 1}})
	consumer := &Waiter{Max: 1, Holder: 1, Standing: true}
	s.Wait(consumer)
	for range 1000 {
		wantSeqs(t, dispatch(s, 0)[consumer], 1)
		settle(t, s, 0, Nack, 1)
	}
	if n := len(s.queue) + len(consumer.holding.seqs); n > 50 {
		t.Errorf("one message has %d places in heaps", n)
	}
}

func TestALetterThatIsAlwaysRefusedHoldsUpNoOther(t *testing.T) {
	s := NewState(0, Settings{MaxDeliveries: 1, DeadLetter: "dead"})
	put(t, s, bodies(strings.Repeat("x", maxMoveBytes), "small"))
	s.Wait(&Waiter{Max: 2})
	dispatch(s, 0)
	settle(t, s, 0, Nack, 1)
	settle(t, s, 0, Nack, 2)
	for now := second; now < 5*second; now += second {
		for letter, ok := s.NextDeadLetter(now); ok; letter, ok = s.NextDeadLetter(now) {
			s.Moved(now, letter, letter.Seq == 2)
		}
	}
	if got := s.Summary(); got.Totals.DeadLetters != 1 || got.Delayed != 1 {
		t.Errorf("got %+v, want the small one moved", got.Counts)
	}
}

// As after a restart, both come due in one step.
func TestRetentionSparesAMessageThatIsOutOfDeliveries(t *testing.T) {
	s := NewState(0, Settings{Retention: time.Hour, MaxDeliveries: 1, DeadLetter: "dead"})
	put(t, s, bodies("a"))
	s.Wait(&Waiter{Max: 1})
	dispatch(s, 0)
	later := Time(2 * time.Hour)
	s.Advance(later)
	if _, ok := s.NextDeadLetter(later); !ok {
		t.Fatalf("it is no dead letter: %+v", s.Summary())
	}
}

func TestAMessageWithNewDeliveriesKeepsTheDelayOfItsLastNack(t *testing.T) {
	for _, moving := range []bool{false, true} {
		s := NewState(0, Settings{MaxDeliveries: 1, DeadLetter: "dead"})
		put(t, s, bodies("a"))
		s.Wait(&Waiter{Max: 1})
		dispatch(s, 0)
		err := s.Settle(0, Settlement{ID: NewID(0, 0, 1), Verb: Nack, For: time.Hour})
		var letter View
		if moving {
			letter, _ = s.NextDeadLetter(0)
		}
		if s.Configure(0, Settings{}); moving {
			s.Moved(0, letter, false)
		}
		if err != nil || s.Summary().Ready != 0 || s.NextDeadline() != Time(time.Hour) {
			t.Errorf("moving %t: %v, %+v", moving, err, s.Summary())
		}
	}
}
