package outbox

import (
	"encoding/binary"
	"errors"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
)

// batch is one put, as an outbox holds it.
type batch []mailbox.Delivery

func (b batch) last() mailbox.ID { return b[len(b)-1].ID }

func (b batch) transit() mailbox.Transit {
	if t := b[0].Transit; t != nil {
		return *t
	}
	return mailbox.Transit{}
}

// messages returns copies, as they were before the outbox.
func (b batch) messages() []*mailbox.Message {
	messages := make([]*mailbox.Message, len(b))
	for i, d := range b {
		m := *d.Message
		m.Transit = nil
		messages[i] = &m
	}
	return messages
}

// putOf returns the put that a batch was, before the outbox.
func putOf(messages []*mailbox.Message, t mailbox.Transit) actors.Put {
	return actors.Put{Messages: messages, SkipDuplicates: !t.RefuseDuplicates, IdempotencyKey: t.IdempotencyKey}
}

// appendBatch writes a batch's position as a varint, then each message as a
// 4-byte length and its stored form. The first one's Transit says how many there are.
func appendBatch(data []byte, b batch) []byte {
	data = binary.AppendUvarint(data, b.last().Seq())
	for _, d := range b {
		at := len(data)
		data = store.AppendMessage(append(data, 0, 0, 0, 0), d.Message)
		binary.BigEndian.PutUint32(data[at:], uint32(len(data)-at-4))
	}
	return data
}

// arrival is a batch that has been read.
type arrival struct {
	position uint64
	messages []*mailbox.Message
	transit  mailbox.Transit
}

var errTruncated = errors.New("it is cut short")

// parseBatches reads what appendBatch wrote. With an error, it returns the batches before the one that it cannot read.
func parseBatches(data []byte) (arrivals []arrival, err error) {
	var messages []*mailbox.Message
	for len(data) > 0 {
		var a arrival
		var n int
		if a.position, n = binary.Uvarint(data); n <= 0 {
			return arrivals, errTruncated
		}
		data = data[n:]
		first := len(messages)
		for len(messages)-first <= a.transit.Following {
			if len(data) < 4 || int64(binary.BigEndian.Uint32(data)) > int64(len(data)-4) {
				return arrivals, errTruncated
			}
			end := 4 + int(binary.BigEndian.Uint32(data))
			m, err := store.ParseMessage(data[4:end:end])
			if err != nil {
				return arrivals, err
			}
			if m.Transit != nil {
				a.transit, m.Transit = *m.Transit, nil
			}
			messages, data = append(messages, m), data[end:]
		}
		a.messages = messages[first:len(messages):len(messages)]
		arrivals = append(arrivals, a)
	}
	return arrivals, nil
}
