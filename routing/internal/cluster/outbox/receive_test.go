package outbox

import (
	"fmt"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
)

func declare(t *testing.T, s *Set, name string) *actors.Mailbox {
	m, _, err := s.Registry.Declare(name, mailbox.Settings{}, nil)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func single(position uint64) batch {
	return batch{{ID: mailbox.NewID(1, 1, position), Message: &mailbox.Message{Body: []byte("body")}}}
}

func deliver(s *Set, sender, stream string, batches []byte) *wire.Result {
	results := make(chan *wire.Result, 1)
	s.store(sender, &wire.Shipment{Mailbox: "jobs", Stream: stream, Batches: batches}, func(r *wire.Result) { results <- r })
	return <-results
}

func TestAnUnknownMessageTagRefusesOnlyItsBatch(t *testing.T) {
	s := offline(t)
	jobs := declare(t, s, "jobs")
	data := appendBatch(nil, single(1))
	firstTag := len(data) + 1 + 4 // after the next batch's position and length
	data = appendBatch(appendBatch(data, single(2)), single(3))
	data[firstTag] = 99

	r := deliver(s, "other", "stream", data)
	if len(r.Fresh) != 1 || r.Refusal == nil || r.Refusal.Code != mailbox.ErrInvalid || !strings.Contains(r.Refusal.Cause, "later release") {
		t.Errorf("%d batches are stored, and the refusal is %v", len(r.Fresh), r.Refusal)
	}
	if n := jobs.Stats().Messages(); n != 1 {
		t.Errorf("the mailbox holds %d messages, want 1", n)
	}
}

func TestALoweredLimitRefusesNoBatchThatIsStored(t *testing.T) {
	s := offline(t)
	jobs, first := declare(t, s, "jobs"), appendBatch(nil, single(1))
	deliver(s, "other", "stream", first)
	s.Limits.MessageBytes = 1
	r := deliver(s, "other", "stream", appendBatch(first, single(2)))
	if len(r.Fresh) != 1 || r.Fresh[0] != 0 || r.Refusal == nil || r.Refusal.Code != mailbox.ErrTooLarge {
		t.Errorf("the result is %+v", r)
	}
	s.Limits = mailbox.DefaultLimits()
	if deliver(s, "other", "stream", appendBatch(nil, single(2))); jobs.Stats().Messages() != 2 {
		t.Error("the refused batch counts as stored")
	}
}

func TestEveryShipmentIsAnswered(t *testing.T) {
	s := offline(t)
	declare(t, s, "jobs")
	whole := appendBatch(nil, single(1))
	for end := range whole {
		if r := deliver(s, "other", "stream", whole[:end]); len(r.Fresh) > 0 || (r.Refusal == nil) != (end == 0) {
			t.Errorf("cut to %d bytes: %+v", end, r)
		}
	}
}

func TestAMailboxForgetsOnlyASendersOldStreams(t *testing.T) {
	s := offline(t)
	declare(t, s, "jobs")
	isFresh := func(sender string, stream uint64) bool {
		return deliver(s, sender, fmt.Sprint(sender, stream), appendBatch(nil, single(stream))).Fresh[0] == 1
	}
	const starts = 40
	isFresh("idle", 1)
	for stream := range uint64(starts) {
		isFresh("restless", stream+1)
	}
	if isFresh("idle", 1) || isFresh("restless", starts) || isFresh("restless", starts-1) {
		t.Error("a batch of a recent stream was stored twice")
	}
	if !isFresh("restless", 1) {
		t.Error("the oldest stream's position is still kept")
	}
}

func TestAStreamEndsAtASkippedBatchAlsoAfterARestart(t *testing.T) {
	s := offline(t)
	k, m := &courier{Set: s}, declare(t, s, "outbox")
	o := newOutbox(m, "jobs")
	before := o.streamOf(single(4))
	if err := k.endStream(o, single(5)); err != nil {
		t.Fatal(err)
	}
	skipped, after := o.streamOf(single(5)), o.streamOf(single(6))
	if names := map[string]bool{before.name(): true, skipped.name(): true, after.name(): true}; len(names) != 3 {
		t.Errorf("the streams before, at and after the skipped batch are %v, %v and %v", before, skipped, after)
	}
	if got := newOutbox(m, "jobs").streamOf(single(7)); got != after {
		t.Errorf("after a restart the stream is %v, want %v", got, after)
	}
}
