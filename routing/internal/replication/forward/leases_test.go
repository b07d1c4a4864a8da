package forward

import (
	"testing"

	"github.com/lyra-mq/lyra/mailbox"
)

func leaseOf(seq, token uint64) []mailbox.Delivery {
	return []mailbox.Delivery{{ID: mailbox.NewID(1, 1, seq), Token: token}}
}

func TestANacksAnswerDoesNotEndTheNextLease(t *testing.T) {
	ls, k := new(leases), new(consumer)
	ls.add(k, leaseOf(1, 10))
	answered := ls.settling(mailbox.Settlement{ID: mailbox.NewID(1, 1, 1), Verb: mailbox.Nack}, nil)
	ls.add(k, leaseOf(1, 11))
	answered(nil)
	if held := ls.of(k); len(held) != 1 || held[0].Token != 11 {
		t.Errorf("the consumer holds %+v", held)
	}
}

func TestLeasesThatEndUnseenTakeBoundedMemory(t *testing.T) {
	ls, k := new(leases), new(consumer)
	for seq := range uint64(3 * spareLeases) {
		ls.add(k, leaseOf(seq, 1))
	}
	if n := max(len(ls.of(k)), len(ls.consumerOf)); n > spareLeases+1 {
		t.Errorf("%d leases are kept", n)
	}
	if ls.drop(k); ls.byConsumer != nil || ls.consumerOf != nil {
		t.Error("some are kept after the consumer's end")
	}
}

func TestARefusalByIDLeavesTheLease(t *testing.T) {
	for verb, refusal := range map[mailbox.Verb]error{mailbox.Nack: mailbox.ErrInvalid, mailbox.RemoveUnleased: mailbox.ErrStale} {
		ls, k := new(leases), new(consumer)
		ls.add(k, leaseOf(1, 10))
		ls.settling(mailbox.Settlement{ID: mailbox.NewID(1, 1, 1), Verb: verb}, nil)(refusal)
		if held := ls.of(k); len(held) != 1 {
			t.Errorf("after %v the consumer holds %+v", refusal, held)
		}
	}
}
