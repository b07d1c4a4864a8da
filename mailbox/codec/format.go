package codec

import (
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

// Format is the choices in how a delivery is written. The zero Format is what
// every Lyra client can read.
type Format struct {
	// Phase adds "state", which says whether the message is ready, leased or delayed.
	Phase bool
	// Extended adds "group", "receipt", "last_delivery" and, with Phase, "due".
	// The Go client and the lyra command of the first release fail on a
	// MessagePack field that they do not know, so they must not be sent these.
	Extended bool
	// LegacyTime writes a MessagePack timestamp as the 15 bytes of
	// time.Time.MarshalBinary, for codecs that predate the timestamp extension.
	LegacyTime bool
	// TextBody writes a JSON body as a plain string. A body that is not UTF-8
	// stays in base64, and gets "encoding":"base64".
	TextBody bool
}

// extension is the fields that Format.Extended adds. Those that are zero are left out.
type extension struct {
	group, receipt string
	last           bool
	due            time.Time
}

func (f Format) extensionOf(d mailbox.Delivery) extension {
	if !f.Extended {
		return extension{}
	}
	x := extension{group: d.Group, receipt: d.Receipt(), last: d.LastDelivery}
	// A message that waits for its dead-letter mailbox shows as delayed, but is never due.
	if f.Phase && d.Phase == mailbox.Delayed && d.ReadyAt.After(d.PutAt) {
		x.due = d.ReadyAt
	}
	return x
}
