package outbox

import (
	"context"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/cluster/membership"
)

const namePrefix = ":outbox/"

// ParseName returns the identity of the agent, and the name of the mailbox,
// that an outbox is for. ok is false for any other mailbox.
func ParseName(name string) (agent, target string, ok bool) {
	if name, ok = strings.CutPrefix(name, namePrefix); !ok {
		return "", "", false
	}
	return strings.Cut(name, "/")
}

// outbox is a transit mailbox with one reader, its courier, which therefore
// needs no leases: it peeks onward from a cursor, and removes what is settled.
type outbox struct {
	mailbox *actors.Mailbox
	target  string

	// Guarded by the courier's lock.
	putting int        // puts that are not synced yet
	waiting []waiter   // in order
	newest  mailbox.ID // of the puts of this run
	queued  bool       // in courier.ready

	// The courier's own.
	cursor   mailbox.ID // the last message in flight
	inFlight []*flight
	// probing sends one batch at a time, from a refusal or a time-out until a success.
	probing  bool
	retryAt  time.Time
	failures int
	// stream is that of the latest shipment.
	stream stream
	marks
	// removing is set while the removal of stored batches may not be on the disk.
	removing bool
}

// marks is what an outbox keeps in its mailbox's Settings.Metadata.
type marks struct {
	// skipped is the end of the latest batch that left without being stored: see endStream.
	skipped mailbox.ID
	// handedOver is set before the first batch goes straight to a replicated mailbox: see markHandedOver.
	handedOver bool
}

const handedOverSuffix = " handed over"

func newOutbox(m *actors.Mailbox, target string) *outbox {
	o := &outbox{mailbox: m, target: target}
	var skipped string
	skipped, o.handedOver = strings.CutSuffix(m.Settings().Metadata, handedOverSuffix)
	o.skipped, _ = mailbox.ParseID(skipped) // zero if there is none
	return o
}

// setMarks changes an outbox's marks, and waits for the sync.
func (k *courier) setMarks(o *outbox, next marks) error {
	return actors.AwaitErr(k.ctx, func(synced func(error)) {
		err := k.Registry.Configure(o.mailbox, func(s *mailbox.Settings) error {
			if s.Metadata = next.skipped.String(); next.handedOver {
				s.Metadata += handedOverSuffix
			}
			return nil
		}, synced)
		if err != nil {
			synced(err)
			return
		}
		o.marks = next
	})
}

// retire abandons an outbox that was found empty, if its route has gone.
func (k *courier) retire(o *outbox) {
	if o.target == mailbox.Default && k.peer.State != membership.Unknown { // every agent has it, and no catalog
		return
	}
	for _, route := range k.Directory.Holders(o.target, nil) {
		if route.Agent == k.agent {
			return
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if o.putting == 0 && !o.queued && k.outboxes[o.target] == o {
		delete(k.outboxes, o.target)
		_ = k.Registry.Abandon(o.mailbox, actors.KeepReferrers, nil) // fails only when the agent stops
	}
}

// read returns the whole batches after the cursor: about limit messages, and all
// of one stream.
func (o *outbox) read(ctx context.Context, limit int) (batches []batch, err error) {
	messages, err := o.mailbox.Peek(ctx, o.cursor, limit, nil)
	for len(messages) > 0 && err == nil {
		size := batch(messages).transit().Following + 1
		if len(batches) > 0 && (size > len(messages) || o.streamOf(messages[:size]) != o.streamOf(batches[0])) {
			break
		}
		if size <= len(messages) {
			batches, messages = append(batches, messages[:size]), messages[size:]
			continue
		}
		var more []mailbox.Delivery
		if more, err = o.mailbox.Peek(ctx, batch(messages).last(), size-len(messages), nil); err == nil && len(more) == 0 {
			err = mailbox.ErrInternal.With("a batch in %q lacks messages", o.mailbox.Name())
		}
		messages = append(messages, more...)
	}
	return batches, err
}
