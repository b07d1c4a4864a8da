// Package wire is what agents say to each other: MessagePack maps keyed by the
// names of these fields.
//
// Agents of different releases run together, so a name never changes, and an
// agent ignores a field that it does not know. What must not be ignored needs a
// new Level, and is sent only to agents that have it.
package wire

import (
	"fmt"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing/internal/checked"
	"github.com/lyra-mq/lyra/routing/internal/shared"
)

// Level says what an agent can read. Each level includes those below it.
type Level int

// The levels. An agent of the first release states none, which reads as 0.
const (
	// LevelGroups adds messages with a group and puts with an idempotency key.
	LevelGroups Level = 1
	// LevelReplication adds direct streams on the peer port.
	LevelReplication Level = 2
	// CurrentLevel is this agent's.
	CurrentLevel = LevelReplication
)

// Member describes one run of an agent. Its JSON is a row of store.Peers.
type Member struct {
	// Identity is the data directory's.
	Identity string `json:"identity"`
	// Boot is the agent's clock at its start, and names the run. A later run has a
	// higher one, unless its data directory went back in time.
	Boot int64  `json:"boot"`
	Name string `json:"name"`
	// Gossip and Peer are the addresses of the two cluster ports.
	Gossip string `json:"gossip"`
	Peer   string `json:"peer"`
	Level  Level  `json:"level,omitempty" msgpack:",omitempty"`
}

// Envelope is one message between agents. It has one of its pointers set.
type Envelope struct {
	From Member
	// To is an identity. Another agent may have taken over the address.
	To       string    `msgpack:",omitempty"`
	Update   *Update   `msgpack:"News,omitempty"`
	Fetch    *Fetch    `msgpack:",omitempty"`
	Shipment *Shipment `msgpack:",omitempty"`
	Result   *Result   `msgpack:",omitempty"`
}

// IsUnknown reports whether an envelope is of a kind that only a later release knows.
func (e *Envelope) IsUnknown() bool { return *e == Envelope{From: e.From, To: e.To} }

// Encode returns the bytes that are sent for a value.
func Encode[T Member | Envelope](value *T) []byte {
	data, err := msgpack.Marshal(value)
	if err != nil {
		panic(err) // both types hold only plain data
	}
	return data
}

// Decode reads what Encode wrote, in this release or any other.
func Decode[T Member | Envelope](data []byte) (*T, error) {
	value := new(T)
	return value, checked.Unmarshal(data, value)
}

// Update tells of an agent's catalog and its shared map. It travels unasked in a
// datagram, or in answer to a Fetch.
type Update struct {
	Version uint64
	// Changes lead up to Version. If Whole, they are all of the catalog instead.
	Changes []Change `msgpack:",omitempty"`
	Whole   bool     `msgpack:",omitempty"`
	// Digest is that of the shared map.
	Digest uint64
	// Shared is the whole map, if the fetch had another digest.
	Shared []shared.Entry `msgpack:",omitempty"`
	// Fetched marks an answer, and Round is the fetch's.
	Fetched bool   `msgpack:",omitempty"`
	Round   uint64 `msgpack:",omitempty"`
	// Leaving says that the agent is stopping.
	Leaving bool `msgpack:",omitempty"`
}

// Change adds a key to a catalog, or removes one. It is sent as an array, to
// keep datagrams small. An agent of level 0 reads only an array of two, so a
// further item may go only to agents of a higher level.
type Change struct {
	_msgpack struct{} `msgpack:",as_array"` //nolint:unused // the library reads the tag
	Key      string
	Gone     bool
}

// DecodeMsgpack skips the items that a later release has added.
func (c *Change) DecodeMsgpack(d *msgpack.Decoder) error {
	const known = 2
	items, err := d.DecodeArrayLen()
	if err != nil {
		return err
	}
	if items < known {
		return fmt.Errorf("a change has %d items, and needs %d", items, known)
	}
	err = d.DecodeMulti(&c.Key, &c.Gone)
	for ; items > known && err == nil; items-- {
		err = d.Skip()
	}
	return err
}

// Fetch asks for all that has changed since a version of one run's catalog.
type Fetch struct {
	Boot    int64
	Version uint64
	Digest  uint64
	// Round is that of a search for a mailbox, or 0.
	Round uint64
}

// Shipment is batches from one outbox, in order.
type Shipment struct {
	Serial  uint64
	Mailbox string
	// Stream names a sequence of batches in which no position is ever used twice.
	// After is the position of the batch before these, or 0 if that one is settled.
	Stream string
	After  uint64
	// Batches is laid out by package outbox: see appendBatch there.
	Batches []byte
}

// Result answers a Shipment.
type Result struct {
	Serial uint64
	// Fresh has an item for each of the batches at the start that are stored: 1 if
	// that happened now, 0 if before. IDs has 16 bytes for each message stored now.
	Fresh, IDs []byte
	// Counts has, by a batch's index, its number of IDs where that is not its number
	// of messages: a batch that repeats an idempotency key gets the first one's IDs.
	Counts map[int]int `msgpack:",omitempty"`
	// Refusal is why the next batch is not stored, if there is a next.
	Refusal *mailbox.Error `msgpack:",omitempty"`
}
