package cluster

import (
	"encoding/binary"
	"errors"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/shared"
)

// This file is what agents say to each other: MessagePack maps keyed by these
// field names. Agents of different releases run together, so a name never
// changes, and a field that an agent does not know is ignored.

// card says who an agent is. Its JSON is a row of store.Peers.
type card struct {
	// Identity is the data directory's.
	Identity string `json:"identity"`
	// Boot is the agent's clock at its start, so a later run has a higher one,
	// unless it was restored from a backup.
	Boot   int64  `json:"boot"`
	Name   string `json:"name"`
	Gossip string `json:"gossip"`
	Peer   string `json:"peer"`
}

// envelope has one of its pointers set.
type envelope struct {
	From card
	// To is an identity. Another agent may have taken over the address.
	To       string    `msgpack:",omitempty"`
	News     *news     `msgpack:",omitempty"`
	Fetch    *fetch    `msgpack:",omitempty"`
	Shipment *shipment `msgpack:",omitempty"`
	Result   *result   `msgpack:",omitempty"`
}

func encode[T card | envelope](value *T) []byte {
	data, err := msgpack.Marshal(value)
	if err != nil {
		panic(err) // both types hold only plain data
	}
	return data
}

// news tells of an agent's catalog and its shared map. It travels unasked in a
// datagram, or in answer to a fetch.
type news struct {
	Version uint64
	// Changes lead up to Version. If Whole, they are all of the catalog instead.
	Changes []change `msgpack:",omitempty"`
	Whole   bool     `msgpack:",omitempty"`
	Digest  uint64
	// Shared is the whole map, if the fetch had another digest.
	Shared []shared.Entry `msgpack:",omitempty"`
	// Fetched marks an answer, and Round is the fetch's.
	Fetched bool   `msgpack:",omitempty"`
	Round   uint64 `msgpack:",omitempty"`
	Leaving bool   `msgpack:",omitempty"`
}

type change struct {
	_msgpack struct{} `msgpack:",as_array"` //nolint:unused // the library reads the tag
	Key      string
	Gone     bool
}

// fetch asks for all that has changed since a version of one boot's catalog.
type fetch struct {
	Boot    int64
	Version uint64
	Digest  uint64
	Round   uint64
}

// shipment is batches from one outbox, in order.
type shipment struct {
	Serial  uint64
	Mailbox string
	// Stream names the outbox for ever. After is the position of the batch before
	// these, or 0 if that one is settled.
	Stream string
	After  uint64
	// Batches is what appendBatch wrote.
	Batches []byte
}

// result answers a shipment.
type result struct {
	Serial uint64
	// Fresh has an item for each of the batches at the start that are stored: 1 if
	// that happened now, 0 if before. IDs has 16 bytes for each message stored now.
	Fresh, IDs []byte
	// Refusal is why the next batch is not stored, if there is a next.
	Refusal *mailbox.Error `msgpack:",omitempty"`
}

// batch is one put, as an outbox holds it.
type batch []mailbox.Delivery

func (b batch) last() mailbox.ID { return b[len(b)-1].ID }

func (b batch) transit() mailbox.Transit {
	if t := b[0].Transit; t != nil {
		return *t
	}
	return mailbox.Transit{}
}

// stream is the part of an ID that names the outbox. An agent that is restored
// from a backup has a new tag, so it can never reuse a position.
func streamOf(id mailbox.ID) string { return string(id[:10]) }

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

var errMalformed = errors.New("malformed shipment")

func parseBatches(data []byte) (arrivals []arrival, err error) {
	var messages []*mailbox.Message
	for len(data) > 0 {
		var a arrival
		var n int
		if a.position, n = binary.Uvarint(data); n <= 0 {
			return nil, errMalformed
		}
		data = data[n:]
		first := len(messages)
		for len(messages)-first <= a.transit.Following {
			if len(data) < 4 || int64(binary.BigEndian.Uint32(data)) > int64(len(data)-4) {
				return nil, errMalformed
			}
			end := 4 + int(binary.BigEndian.Uint32(data))
			m, err := store.ParseMessage(data[4:end:end])
			if err != nil {
				return nil, err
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
