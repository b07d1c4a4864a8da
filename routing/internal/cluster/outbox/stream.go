package outbox

import (
	"encoding/binary"

	"github.com/lyra-mq/lyra/actors"
)

// stream is a run of an outbox's batches. The receiving mailbox keeps one
// position for each stream, and takes every batch up to it for stored.
//
// Two things keep that true for a data directory that goes back in time. Each
// start gives new messages another ID tag, so no position is used twice. And a
// stream ends at a batch that leaves the outbox without being stored, so a
// backup that still holds that batch sends it again, and does not skip it.
type stream struct {
	// origin is the part of the IDs that names the start and the outbox.
	origin [10]byte
	// first is the position at which the stream begins, or 0 for an origin's first stream.
	first uint64
}

// name is the stream as it is sent. The receiver does not look into it.
func (s stream) name() string {
	if s.first == 0 {
		return string(s.origin[:])
	}
	return string(binary.AppendUvarint(s.origin[:], s.first))
}

// streamOf returns the stream of a batch that is in the outbox. The skipped batch
// itself is still there if its move failed, and then has a stream of its own.
func (o *outbox) streamOf(b batch) stream {
	last := b.last()
	s := stream{origin: [10]byte(last[:10])}
	if s.origin == [10]byte(o.skipped[:10]) {
		s.first = min(last.Seq(), o.skipped.Seq()+1)
	}
	return s
}

// endStream records that an outbox's first batch is about to leave without being stored.
func (k *courier) endStream(o *outbox, b batch) error {
	if err := k.syncRemovals(o); err != nil { // or a crash could bring stored batches back into another stream
		return err
	}
	return k.setMarks(o, marks{skipped: b.last(), handedOver: o.handedOver})
}

// syncRemovals waits until no crash can bring back the batches that the other agent has stored.
func (k *courier) syncRemovals(o *outbox) error {
	if !o.removing {
		return nil
	}
	err := actors.AwaitErr(k.ctx, o.mailbox.Flush)
	o.removing = err != nil
	return err
}
