package sqs

import (
	"encoding/binary"
	"encoding/hex"
	"hash/crc32"
	"time"

	"github.com/lyra-mq/lyra/mailbox"
)

// handle is a receipt handle: one lease of one message. Its text is these fields in
// hexadecimal, and a checksum that covers the queue's name too. That tells a
// damaged handle, or another queue's, from one whose message has gone.
type handle struct {
	id    mailbox.ID
	token uint64
	// received is the time of the receive, in Unix milliseconds.
	received int64
}

const (
	handleFields = len(mailbox.ID{}) + 8 + 8
	handleBytes  = handleFields + crc32.Size
)

func newHandle(d *mailbox.Delivery, now time.Time) handle {
	return handle{d.ID, d.Token, now.UnixMilli()}
}

func handleChecksum(fields []byte, queue string) uint32 {
	return crc32.ChecksumIEEE(append(fields[:handleFields:handleFields], queue...))
}

// encode returns the bytes that the handle's text spells.
func (h handle) encode(queue string) []byte {
	raw := append(make([]byte, 0, handleBytes), h.id[:]...)
	raw = binary.BigEndian.AppendUint64(raw, h.token)
	raw = binary.BigEndian.AppendUint64(raw, uint64(h.received))
	return binary.BigEndian.AppendUint32(raw, handleChecksum(raw, queue))
}

// readHandle returns the handle of an entry, which must be of this queue.
func (c *call) readHandle(queue string, e *entry) (handle, error) {
	if e.ReceiptHandle == nil {
		return handle{}, errMissing("ReceiptHandle")
	}
	raw, err := hex.DecodeString(*e.ReceiptHandle)
	if err == nil && len(raw) == handleBytes && binary.BigEndian.Uint32(raw[handleFields:]) == handleChecksum(raw, queue) {
		id := mailbox.ID(raw)
		h := handle{id, binary.BigEndian.Uint64(raw[len(id):]), int64(binary.BigEndian.Uint64(raw[len(id)+8:]))}
		// Anyone can compute the checksum. A token of 0 would pass for any lease.
		if owner, err := c.Session.MailboxOf(id); h.token != 0 && (err != nil || owner == queue) {
			return h, nil
		}
	}
	return handle{}, invalidHandle.with("%.100q is not a receipt handle of the queue %q", *e.ReceiptHandle, queue)
}
