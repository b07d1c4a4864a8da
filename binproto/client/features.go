package client

import (
	"fmt"
	"slices"

	"github.com/lyra-mq/lyra/binproto/internal/wire"
	"github.com/lyra-mq/lyra/mailbox"
)

func (c *connection) has(feature wire.Feature) bool { return slices.Contains(c.features, feature) }

// checkSupported refuses a request that needs more than the agent can do. The agent
// would refuse it too, but could not say that its own age is the cause.
func (c *connection) checkSupported(t wire.Type, f *wire.Fields) error {
	var lacks string
	switch {
	case slices.ContainsFunc(f.Messages, hasGroup) && !c.has(wire.FeatureGroups):
		lacks = "message groups"
	case f.Has&wire.IdempotencyKey != 0 && !c.has(wire.FeatureIdempotency):
		lacks = "idempotency keys"
	case f.Has&wire.Reason != 0 && !c.has(wire.FeatureReasons):
		lacks = "reasons in a nack"
	case t == wire.Remove && !c.has(wire.FeatureRemove):
		lacks = "Remove"
	case t == wire.Peek && !c.has(wire.FeaturePeek):
		lacks = "Peek"
	case t == wire.Redrive && !c.has(wire.FeatureRedrive):
		lacks = "Redrive"
	default:
		return nil
	}
	return fmt.Errorf("%w: %w: the agent at %s is too old for %s; upgrade it", ErrInvalid, ErrUnsupported, c.socket.RemoteAddr(), lacks)
}

func hasGroup(d mailbox.Delivery) bool { return d.Group != "" }
