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
