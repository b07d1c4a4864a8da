package lineproto

import (
	"context"
	"errors"
	"io"
	"testing"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
)

func TestAMessageThatCannotBeFetchedEndsItsConnection(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	noLeader := func(*mailbox.Delivery) (func(io.Writer) error, error) { return nil, mailbox.ErrUnavailable }
	k := &consumer{connection: &connection{cancel: cancel}, actual: actors.NewConsumer(noLeader, nil)}
	if _, err := k.writeFromDisk(nil, mailbox.Delivery{}); !errors.Is(err, mailbox.ErrUnavailable) || ctx.Err() == nil {
		t.Errorf("got %v, and the connection's state is %v", err, ctx.Err())
	}
}

// Another connection's delete_queue can meet the consumer's own delete_consumer.
func TestEveryCloseDuringAWriteIsCarriedOut(t *testing.T) {
	k, closes := &consumer{writing: true}, 0
	out := newOutput(new(connection))
	for range 2 {
		out.withdraw(k, func() { closes++ })
	}
	if out.wrote([]batch{{consumer: k}}, nil); closes != 2 {
		t.Errorf("%d of 2 were", closes)
	}
}
