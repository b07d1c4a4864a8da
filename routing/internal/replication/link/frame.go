package link

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// Kind says what a frame holds. The numbers never change, and a frame of an unknown kind is skipped.
type Kind byte

// The kinds of frame.
const (
	ping Kind = iota
	// Hello is the first frame in each direction.
	Hello
	// Status is an agent's view of the shards.
	Status
	// Raft is a message between two members of a shard.
	Raft
	// Request and Reply are for a shard's leader, and from it.
	Request
	Reply
	// A snapshot is one SnapshotStart, any number of SnapshotRecords, and a SnapshotEnd.
	SnapshotStart
	SnapshotRecords
	SnapshotEnd
	// Outcome answers a snapshot, or a Hello that asks for something.
	Outcome
)

const (
	headerLen = 5
	// maxShortLen bounds the frames that carry no messages. The longest is a Status with the largest plan.
	maxShortLen = 1 << 20
	// maxLen bounds all others. The longest are a put of the largest message that an agent can be set
	// to allow, at 272 MiB, and a shard's catalog. It is no setting, since agents' settings may differ.
	maxLen = 1 << 30
	// trustedLen is the longest frame for which memory is taken before its bytes arrive.
	trustedLen = 2 << 20
)

// ErrTooLong says that the other end has begun a frame that no agent sends.
var ErrTooLong = errors.New("a frame is over the limit for its kind")

// limit returns the length of the longest payload.
func (k Kind) limit() int64 {
	switch k {
	case ping, Hello, Status, SnapshotStart, SnapshotEnd, Outcome:
		return maxShortLen
	default:
		return maxLen
	}
}

// appendFrame appends a frame whose payload fill appends, unless that is too long.
func appendFrame(b []byte, kind Kind, fill func(b []byte) []byte) (_ []byte, ok bool) {
	start := len(b)
	b = fill(append(b, 0, 0, 0, 0, byte(kind)))
	n := int64(len(b) - start - headerLen)
	if n > kind.limit() {
		return b[:start], false
	}
	binary.BigEndian.PutUint32(b[start:], uint32(n))
	return b, true
}

// readFrame returns the next frame that is not a ping.
func readFrame(r io.Reader) (Kind, []byte, error) {
	var header [headerLen]byte
	for {
		if _, err := io.ReadFull(r, header[:]); err != nil {
			return 0, nil, err
		}
		kind, n := Kind(header[4]), int64(binary.BigEndian.Uint32(header[:]))
		if n > kind.limit() {
			return 0, nil, fmt.Errorf("%w: one of kind %d has %d bytes, and may have %d", ErrTooLong, kind, n, kind.limit())
		}
		if payload, err := readPayload(r, int(n)); kind != ping || err != nil {
			return kind, payload, err
		}
	}
}

// readPayload takes memory in steps, each no larger than trustedLen or than what has arrived.
func readPayload(r io.Reader, n int) (payload []byte, err error) {
	for len(payload) < n && err == nil {
		longer := make([]byte, min(n, max(2*len(payload), trustedLen)))
		_, err = io.ReadFull(r, longer[copy(longer, payload):])
		payload = longer
	}
	return payload, err
}
