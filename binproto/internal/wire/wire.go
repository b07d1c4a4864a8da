// Package wire is the frames of the native protocol, as docs/native.md gives
// them. The agent and the Go client share it. It imports only packages mailbox
// and mailbox/codec.
package wire

import (
	"bufio"
	"encoding/binary"
)

// Type is the first byte of a frame.
type Type byte

// Vega's frames are the type byte and, for most, a MessagePack map.
const (
	VegaSuccess    Type = 1
	VegaError      Type = 2
	VegaDeclare    Type = 3
	VegaEphemeral  Type = 4
	VegaAbandon    Type = 5
	VegaPoll       Type = 6
	VegaPollResult Type = 7
	VegaLongPoll   Type = 8
	VegaPush       Type = 9
	VegaClose      Type = 10
	VegaNack       Type = 11
	VegaAck        Type = 12
	VegaStats      Type = 13
	VegaStatsReply Type = 14
)

// Lyra's requests begin with a whole Header.
const (
	Login     Type = 32
	Declare   Type = 33
	Ephemeral Type = 34
	Configure Type = 35
	Abandon   Type = 36
	Put       Type = 37
	Take      Type = 38
	Ack       Type = 39
	Nack      Type = 40
	Extend    Type = 41
	Return    Type = 42
	Consume   Type = 43
	Credit    Type = 44
	Cancel    Type = 45
	Hello     Type = 46
	AckBatch  Type = 47
	Remove    Type = 48
	Peek      Type = 49
	Redrive   Type = 50
)

// Lyra's replies carry the ID of their request. Done and Failed end it.
const (
	Done    Type = 64
	Failed  Type = 65
	Deliver Type = 66
)

// Feature names something that an agent may lack. The reply to a Hello lists those
// that it has. An agent that refuses Hello has none.
type Feature string

// The features.
const (
	FeatureGroups      Feature = "groups"
	FeatureIdempotency Feature = "idempotency"
	FeatureReceipts    Feature = "receipts"
	FeatureReasons     Feature = "reasons"
	FeatureAckBatch    Feature = "ack-batch"
	FeatureRemove      Feature = "remove"
	FeaturePeek        Feature = "peek"
	FeatureRedrive     Feature = "redrive"
)

// IsVega reports whether frames of this type lack an ID and a length.
func (t Type) IsVega() bool { return t < Login }

// Header begins a frame. With the length in front, a request that is refused
// can be skipped, and those behind it are not disturbed.
type Header struct {
	Type   Type
	ID     uint32
	Length uint32
}

const headerBytes = 9

// ReadHeader reads the start of a frame, which for Vega's is the type alone.
func ReadHeader(r *bufio.Reader) (Header, error) {
	b, err := r.Peek(1)
	if err != nil {
		return Header{}, err
	}
	h := Header{Type: Type(b[0])}
	if !h.Type.IsVega() {
		if b, err = r.Peek(headerBytes); err != nil {
			return Header{}, err
		}
		h.ID, h.Length = binary.BigEndian.Uint32(b[1:]), binary.BigEndian.Uint32(b[5:])
	}
	_, err = r.Discard(len(b))
	return h, err
}
