package forward

import (
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/lyra-mq/lyra/mailbox"
)

// spareLeases and twice its prefetch bound the leases that are kept for one consumer.
// It has more than its prefetch while their settlements wait for answers.
const spareLeases = 4096

// leases is what this agent's consumers of one mailbox hold, for the next session to
// resume. It does not see a settlement through another agent, so the leader checks each.
type leases struct {
	mu         sync.Mutex
	byConsumer map[*consumer]map[uint64]lease // and then by sequence number
	consumerOf map[uint64]*consumer
}

type lease struct {
	id         mailbox.ID
	token      uint64
	deliveries int
}

// add notes a consumer's deliveries.
func (ls *leases) add(k *consumer, deliveries []mailbox.Delivery) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if len(ls.byConsumer[k]) > 2*k.consume.Prefetch+spareLeases { // most of which have ended unseen
		ls.dropLocked(k)
	}
	if ls.byConsumer == nil {
		ls.byConsumer, ls.consumerOf = map[*consumer]map[uint64]lease{}, map[uint64]*consumer{}
	}
	held := ls.byConsumer[k]
	if held == nil {
		held = map[uint64]lease{}
		ls.byConsumer[k] = held
	}
	for _, d := range deliveries {
		seq := d.ID.Seq()
		if earlier := ls.consumerOf[seq]; earlier != nil {
			delete(ls.byConsumer[earlier], seq)
		}
		held[seq], ls.consumerOf[seq] = lease{d.ID, d.Token, d.Deliveries}, k
	}
}

// of returns a consumer's leases, by order of arrival.
func (ls *leases) of(k *consumer) (deliveries []mailbox.Delivery) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	held := ls.byConsumer[k]
	for _, seq := range slices.Sorted(maps.Keys(held)) {
		l := held[seq]
		deliveries = append(deliveries, mailbox.Delivery{ID: l.id, Token: l.token, Deliveries: l.deliveries})
	}
	return deliveries
}

// settling returns the done function for a settlement. The lease is kept until
// the answer, since a settlement that is sent again needs it to be resumed first.
func (ls *leases) settling(how mailbox.Settlement, done func(error)) func(error) {
	seq := how.ID.Seq()
	ls.mu.Lock()
	l, held := ls.byConsumer[ls.consumerOf[seq]][seq]
	ls.mu.Unlock()
	if !held || how.Verb == mailbox.Extend || how.Token != 0 && how.Token != l.token {
		return done
	}
	return func(err error) {
		// ErrInvalid leaves the lease as it was. So may any refusal of someone who does not know its token.
		if err == nil || how.Token != 0 && !errors.Is(err, mailbox.ErrInvalid) {
			ls.remove(seq, l.token)
		}
		if done != nil {
			done(err)
		}
	}
}

// remove forgets a message's lease, unless it has a later one by now.
func (ls *leases) remove(seq, token uint64) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if held := ls.byConsumer[ls.consumerOf[seq]]; held[seq].token == token {
		delete(held, seq)
		delete(ls.consumerOf, seq)
	}
}

// drop forgets all of a consumer's leases.
func (ls *leases) drop(k *consumer) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.dropLocked(k)
}

func (ls *leases) dropLocked(k *consumer) {
	for seq := range ls.byConsumer[k] {
		delete(ls.consumerOf, seq)
	}
	if delete(ls.byConsumer, k); len(ls.byConsumer) == 0 {
		ls.byConsumer, ls.consumerOf = nil, nil // Maps never shrink.
	}
}
