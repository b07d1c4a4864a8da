package mailbox

import (
	"errors"
	"testing"
	"time"
)

func TestALeaseIsResumedOnlyIfNothingHasHappenedToItsMessage(t *testing.T) {
	const now Time = 1
	const old, next Holder = 1, 2
	s := NewState(now, Settings{})
	stored, err := s.Admit(now, time.Time{}, []*Message{{Group: "g"}, {Group: "g"}, {}, {}}, false)
	if err != nil {
		t.Fatal(err)
	}
	s.Reveal(now, stored)
	lease := func(seq uint64, deliveries int) Delivery {
		return Delivery{ID: NewID(1, 1, seq), Deliveries: deliveries, Token: 100 + seq}
	}
	for _, step := range []struct {
		what   string
		holder Holder
		lease  Delivery
		want   bool
	}{
		{"out of its group's turn", old, lease(2, 1), false},
		{"the first of its group", old, lease(1, 1), true},
		{"behind a leased one of its group", old, lease(2, 1), false},
		{"with another count", old, lease(3, 2), false},
		{"of a message that is gone", old, lease(9, 1), false},
		{"of a ready message", old, lease(3, 1), true},
		{"that an earlier holder still has", next, lease(3, 1), true},
		{"under another token", old, Delivery{ID: NewID(1, 1, 3), Deliveries: 1, Token: 7}, false},
	} {
		if got := s.Resume(now, step.holder, step.lease); got != step.want {
			t.Errorf("resuming a lease %s: %v", step.what, got)
		}
	}
	if ended := s.ReturnAll(now, old); len(ended) != 1 || ended[0].Seq != 1 || ended[0].Token != 101 {
		t.Errorf("the first holder had %+v", ended)
	}
	if err := s.Reclaim(now, old, Delivery{ID: NewID(1, 1, 3), Token: 7}); !errors.Is(err, ErrInUse) {
		t.Errorf("reclaiming another's message: %v", err)
	}
	if err := s.Settle(now, Settlement{ID: NewID(1, 1, 3), Token: 103, Delivery: 1}); err != nil {
		t.Errorf("the receipt of the resumed lease: %v", err)
	}
}
