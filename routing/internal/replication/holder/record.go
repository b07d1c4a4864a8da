package holder

import (
	"encoding/binary"
	"encoding/json"
	"fmt"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store"
	"github.com/lyra-mq/lyra/routing/internal/shard"
)

// This file is the values of a shard's vote, state and entries in the store. They
// are part of format 2. All numbers are varints; signed ones are stored as their bits.

// owner is the member and the generation under which a record was written. A
// record of another owner's is stale: only a recovery may use it.
type owner struct {
	member     uint64
	generation Generation
}

func (o *owner) fields(more ...*uint64) []*uint64 {
	return append([]*uint64{&o.member, &o.generation.Number, &o.generation.Seed}, more...)
}

// voteRecord is the value of Batch.SetShardVote.
type voteRecord struct {
	owner
	shard.Vote
}

func (v *voteRecord) fields() []*uint64 {
	return v.owner.fields(&v.Term, &v.For, &v.Commit, &v.Erased.Index, &v.Erased.Term)
}

func (v voteRecord) encode() []byte { return encodeNumbers(v.fields()) }

// parseVote returns the zero record for an empty value.
func parseVote(value []byte) (v voteRecord, ok bool) {
	rest, ok := decodeNumbers(value, v.fields())
	return v, len(value) == 0 || ok && len(rest) == 0
}

// stateRecord is the value of Batch.SetShardState: its numbers, and then its members as JSON.
type stateRecord struct {
	owner
	shard.State
	// last is the header of the last entry that was applied.
	last header
	// offset is what the shard's clock is ahead of this agent's.
	offset mailbox.Time
}

func (s *stateRecord) encode(members []byte) []byte {
	clock, bytes, offset := uint64(s.last.clock), uint64(s.last.bytes), uint64(s.offset)
	return append(encodeNumbers(s.fields(&clock, &bytes, &offset)), members...)
}

func (s *stateRecord) fields(clock, bytes, offset *uint64) []*uint64 {
	return s.owner.fields(&s.Applied.Index, &s.Applied.Term, &s.Truncated.Index, &s.Truncated.Term, clock, bytes, offset)
}

// parseState returns the zero record for an empty value.
func parseState(value []byte) (s stateRecord, ok bool) {
	if len(value) == 0 {
		return s, true
	}
	var clock, bytes, offset uint64
	members, ok := decodeNumbers(value, s.fields(&clock, &bytes, &offset))
	s.last, s.offset = header{mailbox.Time(clock), int64(bytes)}, mailbox.Time(offset)
	return s, ok && json.Unmarshal(members, &s.Members) == nil && shard.CheckMembers(s.Members) == nil &&
		s.Truncated.Index > 0 && s.Truncated.Index <= s.Applied.Index
}

func encodeMembers(members []shard.Member) []byte {
	encoded, _ := json.Marshal(members) // plain data
	return encoded
}

func encodeNumbers(fields []*uint64) []byte {
	b := make([]byte, 0, 256)
	for _, field := range fields {
		b = binary.AppendUvarint(b, *field)
	}
	return b
}

func decodeNumbers(b []byte, fields []*uint64) (rest []byte, ok bool) {
	for _, field := range fields {
		n := 0
		if *field, n = binary.Uvarint(b); n <= 0 {
			return nil, false
		}
		b = b[n:]
	}
	return b, true
}

// readRecords returns a shard's vote and state. Either is zero if there is none.
func readRecords(reader *store.Reader, s store.Shard) (vote voteRecord, state stateRecord, err error) {
	voteValue, stateValue, err := reader.Shard(s)
	if err != nil {
		return vote, state, err
	}
	vote, ok := parseVote(voteValue)
	if !ok {
		return vote, state, fmt.Errorf("%w: the vote of shard %d is malformed", store.ErrDamaged, s)
	}
	if state, ok = parseState(stateValue); !ok {
		return vote, state, fmt.Errorf("%w: the state of shard %d is malformed", store.ErrDamaged, s)
	}
	return vote, state, nil
}

// header begins each proposal, as two 8-byte numbers. What store.Batch.Encode wrote follows it.
type header struct {
	// clock is the shard's clock when the leader made the proposal.
	clock mailbox.Time
	// bytes is the Size of the shard's messages, which a follower cannot count itself.
	bytes int64
}

const headerLen = 16

func (h header) put(proposal []byte) {
	binary.BigEndian.PutUint64(proposal, uint64(h.clock))
	binary.BigEndian.PutUint64(proposal[8:], uint64(h.bytes))
}

// addProposal adds a proposal's records to a batch, and returns its header.
func addProposal(b *store.Batch, s store.Shard, proposal []byte) (header, error) {
	if len(proposal) < headerLen {
		return header{}, fmt.Errorf("%w: an entry of a shard's log is cut short", store.ErrDamaged)
	}
	h := header{mailbox.Time(binary.BigEndian.Uint64(proposal)), int64(binary.BigEndian.Uint64(proposal[8:]))}
	return h, b.AddEncoded(s, proposal[headerLen:])
}
