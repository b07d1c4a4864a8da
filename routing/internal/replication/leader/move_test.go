package leader

import (
	"testing"

	"github.com/lyra-mq/lyra/mailbox"
)

func TestAReturnWaitsForAMoveThatWasQueuedBeforeIt(t *testing.T) {
	var ms moves
	id, returned := mailbox.NewID(1, 2, 3), false
	ms.begin(id, nil)
	ms.begin(id, func() { ms.begin(id, nil) })
	ms.after(id, func() { returned = true })
	if ms.end(id); returned {
		t.Fatal("the claim has ended during the second move")
	}
	if ms.end(id); !returned {
		t.Error("the claim has not ended after it")
	}
}

func TestNoMoveBeginsDuringAReturn(t *testing.T) {
	var ms moves
	id, retried := mailbox.NewID(1, 2, 3), false
	ms.after(id, func() {
		if ms.begin(id, func() { retried = true }) {
			t.Error("a move has begun")
		}
	})
	if !retried {
		t.Error("the move was not tried again")
	}
}
