package outbox

import (
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/cluster/membership"
	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
)

// checkReadable says why an agent cannot take a message, or returns nil if it can.
func checkReadable(to membership.Peer, m *mailbox.Message) *mailbox.Error {
	if to.Level >= wire.LevelGroups || to.State == membership.Unknown || store.MessageFormat(m) == 1 {
		return nil
	}
	feature := "bytes inside a header's value"
	if m.Group != "" {
		feature = "a message group"
	} else if m.Transit != nil && m.Transit.IdempotencyKey != "" {
		feature = "an idempotency key"
	}
	return mailbox.ErrInvalid.With("agent %q runs an older release, which cannot take %s; upgrade it", to.Name, feature)
}

// readable returns the batches at the start that an agent can take, and why it cannot take the next.
func readable(to membership.Peer, batches []batch) ([]batch, *mailbox.Error) {
	for i, b := range batches {
		for _, d := range b {
			if why := checkReadable(to, d.Message); why != nil {
				return batches[:i], why
			}
		}
	}
	return batches, nil
}
