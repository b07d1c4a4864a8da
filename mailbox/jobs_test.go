package mailbox

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

// withBlockedGroup returns a mailbox with a group of n whose first message is leased.
func withBlockedGroup(n int) *State {
	s := NewState(0, Settings{})
	for seq := range uint64(n) {
		s.Restore(0, Stored{Seq: seq + 1, Group: "blocked"}, nil)
	}
	s.Wait(&Waiter{Max: 1})
	dispatch(s, 0)
	return s
}

func TestABlockedGroupIsInNoOthersWay(t *testing.T) {
	const n = 10_000
	s := withBlockedGroup(n)
	put(t, s, []*Message{{Group: "other"}, {}})
	w := &Waiter{Max: 10}
	s.Wait(w)
	wantSeqs(t, dispatch(s, 0)[w], n+1, n+2)
	if len(s.queue) > 1 || s.cursor <= n || s.Summary().Ready != n-1 {
		t.Errorf("the queue has %d items, the cursor is at %d, and %d are ready", len(s.queue), s.cursor, s.Summary().Ready)
	}
}

func BenchmarkBesideABlockedGroup(b *testing.B) {
	for _, n := range []int{1, 1_000_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			s, batch := withBlockedGroup(n), []*Message{{Group: "other"}}
			for b.Loop() {
				stored, _ := s.Admit(0, time.Time{}, batch, false)
				s.Reveal(0, stored)
				s.Wait(&Waiter{Max: 1})
				dispatch(s, 0)
				if err := s.Settle(0, Settlement{ID: NewID(0, 0, stored[0].Seq)}); err != nil {
					b.Fatal(err)
				}
				s.ResumeGroups(s.Changes().GroupPauses)
			}
		})
	}
}

func TestADeadLetterUnblocksItsGroupBeforeItHasMoved(t *testing.T) {
	s := NewState(0, Settings{MaxDeliveries: 1, DeadLetter: "dead"})
	put(t, s, []*Message{{Group: "g"}, {Group: "g"}, {Group: "g"}})
	w := &Waiter{Max: 10, Holder: 1, Standing: true}
	s.Wait(w)
	wantSeqs(t, dispatch(s, 0)[w], 1)
	settle(t, s, 0, Nack, 1)
	wantSeqs(t, dispatch(s, 0)[w]) // The failed delivery is not durable yet.
	s.ResumeGroups(s.Changes().GroupPauses)
	wantSeqs(t, dispatch(s, 0)[w], 2)

	// With more deliveries it is the group's next, once the lease on the second has ended.
	s.Configure(0, Settings{})
	wantSeqs(t, dispatch(s, 0)[w])
	settle(t, s, 0, Ack, 2)
	s.ResumeGroups(s.Changes().GroupPauses)
	wantSeqs(t, dispatch(s, 0)[w], 1)
}

func TestAnIsolatedMessageGoesToAConsumerThatHasNoOther(t *testing.T) {
	s := NewState(0, Settings{MaxDeliveries: 2, DeadLetter: "dead"})
	put(t, s, bodies("1", "2", "3"))
	busy, idle := &Waiter{Max: 10, Holder: 2, Standing: true}, &Waiter{Max: 10, Holder: 3, Standing: true}
	s.Wait(&Waiter{Max: 2, Holder: 1})
	s.Wait(busy)
	wantSeqs(t, dispatch(s, 0)[busy], 3)
	s.Release(0, 1)
	s.Wait(idle)
	put(t, s, bodies("4", "5"))
	got := dispatch(s, 0)
	wantSeqs(t, got[busy])
	wantSeqs(t, got[idle], 1)

	settle(t, s, 0, Ack, 3)
	wantSeqs(t, dispatch(s, 0)[busy], 2)
	settle(t, s, 0, Ack, 1)
	wantSeqs(t, dispatch(s, 0)[idle], 4, 5)
}

func TestIdempotencyKeysAreBounded(t *testing.T) {
	s := NewState(0, Settings{})
	if _, err := s.AdmitKeyed(0, time.Time{}, strings.Repeat("k", 256), bodies("a"), false); !errors.Is(err, ErrInvalid) {
		t.Errorf("a key of 256 bytes: %v", err)
	}
	s.RestoreKeyedPut(KeyedPut{Key: "old"})
	s.keyedPuts.byAge = slices.Repeat(s.keyedPuts.byAge, maxIdempotencyKeys-1) // This is much quicker than a million keys.
	s.RestoreKeyedPut(KeyedPut{Key: "last"})
	if _, err := s.AdmitKeyed(0, time.Time{}, "new", bodies("a"), false); !errors.Is(err, ErrFull) || s.total() > 0 {
		t.Errorf("one key too many: %v", err)
	}

	// A key is free once its window has passed, though it has not been swept yet.
	later, last := Time(defaultIdempotencyWindow), "last"
	s.Advance(later)
	if _, repeated := s.EarlierPut(later, last); repeated {
		t.Error("a key outlasts its window")
	}
	_, err := s.AdmitKeyed(later, time.Time{}, last, bodies("a"), false)
	s.keyedPuts.byAge = s.keyedPuts.byAge[s.KeyedPuts()-3:]
	for s.nextKeyExpiry() <= later {
		s.Advance(later)
	}
	if _, repeated := s.EarlierPut(later, last); err != nil || !repeated || s.KeyedPuts() != 1 {
		t.Errorf("the key's second put: %v, remembered %t among %d", err, repeated, s.KeyedPuts())
	}
}

func TestReceipts(t *testing.T) {
	d := Delivery{ID: NewID(1, 2, 3), Token: 1<<64 - 1}
	for text, want := range map[string]uint64{d.Receipt(): d.Token, d.ID.String(): 0} {
		if id, token, err := ParseReceipt(text); id != d.ID || token != want || err != nil {
			t.Errorf("%q: got %s, %d, %v", text, id, token, err)
		}
	}
	for _, bad := range []string{Delivery{ID: d.ID}.Receipt(), d.Receipt()[1:], d.Receipt()[:47] + "g", strings.Repeat("0", 48)} {
		if _, _, err := ParseReceipt(bad); !errors.Is(err, ErrNoMessage) {
			t.Errorf("%q: %v", bad, err)
		}
	}
}

func TestGroupNamesAreChecked(t *testing.T) {
	for group, good := range map[string]bool{"": true, "é": true, "a b": false, "\xff": false, strings.Repeat("g", 256): false} {
		if _, err := DefaultLimits().CheckBatch([]*Message{{Group: group}}); (err == nil) != good {
			t.Errorf("%.9q: %v", group, err)
		}
	}
}
