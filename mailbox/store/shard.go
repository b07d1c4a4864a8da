package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store/internal/dbfile"
)

// Shards is the number of Raft groups among which replicated mailboxes are
// divided. It is part of the format.
const Shards = 32

// Shard is one of them. Its mailboxes have numbers from one range, so that its
// records are two ranges of keys, which can be copied and replaced as a whole.
type Shard uint8

const shardNumbers = localNumberLimit / Shards

// ShardOf returns the shard that a mailbox number belongs to, if it is not a local mailbox's.
func ShardOf(number uint64) (Shard, bool) {
	return Shard((number - localNumberLimit) / shardNumbers), number >= localNumberLimit
}

// Number is the number under which the shard keeps rows of its own. Its
// mailboxes have those above it, up to the next shard's.
func (s Shard) Number() uint64 { return localNumberLimit + uint64(s)*shardNumbers }

// end is the first number that is not the shard's.
func (s Shard) end() uint64 { return s.Number() + shardNumbers }

// keyRange is the keys from start up to, but without, end.
type keyRange struct{ start, end []byte }

func (r keyRange) has(key []byte) bool {
	return bytes.Compare(r.start, key) <= 0 && bytes.Compare(key, r.end) < 0
}

// records returns the ranges that hold the shard's mailboxes, in ascending order.
func (s Shard) records() [2]keyRange { return shardRanges[s] }

var shardRanges = func() (ranges [Shards][2]keyRange) {
	for s := range Shard(Shards) {
		for i, prefix := range [...]byte{mailboxPrefix, contentsPrefix} {
			ranges[s][i] = keyRange{numberKey(nil, prefix, s.Number()), append(numberKey(nil, prefix, s.end()-1), 0xff)}
		}
	}
	return ranges
}()

// log returns the range that holds the shard's state and its log.
func (s Shard) log() keyRange {
	return keyRange{shardKey(nil, s, shardStateKind), shardKey(nil, s, shardEntryKind+1)}
}

// SetShardVote writes what a member of a shard remembers of elections.
func (b *Batch) SetShardVote(s Shard, value []byte) {
	b.key = shardKey(b.key[:0], s, shardVoteKind)
	b.set(b.key, value, nil)
}

// SetShardState writes what describes this agent's copy of a shard.
func (b *Batch) SetShardState(s Shard, value []byte) {
	b.key = shardKey(b.key[:0], s, shardStateKind)
	b.set(b.key, value, nil)
}

// LogEntry is an entry of a shard's log.
type LogEntry struct {
	Index, Term, Kind uint64
	Data              []byte
}

// SetLogEntry writes an entry, in place of any that has its index.
func (b *Batch) SetLogEntry(s Shard, e LogEntry) {
	b.key = logEntryKey(b.key[:0], s, e.Index)
	b.value = binary.AppendUvarint(binary.AppendUvarint(b.value[:0], e.Term), e.Kind)
	b.set(b.key, b.value, e.Data)
}

// DeleteLogEntries deletes the entries from low up to, but without, high.
func (b *Batch) DeleteLogEntries(s Shard, low, high uint64) {
	_ = b.writes.DeleteRange(logEntryKey(nil, s, low), logEntryKey(nil, s, high), nil)
}

// EraseShard deletes this agent's copy of a shard, with its state and its log. The vote stays.
func (b *Batch) EraseShard(s Shard) {
	records := s.records()
	for _, r := range append(records[:], s.log()) {
		_ = b.writes.DeleteRange(r.start, r.end, nil)
	}
}

// SetMailboxRow writes a row that belongs to a replicated mailbox, or to a shard's own number.
func (b *Batch) SetMailboxRow(number uint64, key string, value []byte) {
	b.key = append(mailboxKey(b.key[:0], number, rowKind), key...)
	b.set(b.key, value, nil)
}

// DeleteMailboxRow deletes what SetMailboxRow wrote.
func (b *Batch) DeleteMailboxRow(number uint64, key string) {
	_ = b.writes.Delete(append(mailboxKey(nil, number, rowKind), key...), nil)
}

// DeleteMailboxRows deletes all of a mailbox's rows.
func (b *Batch) DeleteMailboxRows(number uint64) {
	_ = b.writes.DeleteRange(mailboxKey(nil, number, rowKind), mailboxKey(nil, number, rowKind+1), nil)
}

// Encode appends the batch's writes to data, for a shard's log, and ends the batch.
func (b *Batch) Encode(data []byte) []byte {
	defer b.release()
	if b.writes.Empty() {
		return data
	}
	writes := b.writes.Repr()
	return append(binary.AppendUvarint(data, uint64(len(writes))), writes...)
}

// AddEncoded adds the writes of any number of batches that Encode has joined. They
// must all be to the shard's own records. After an error the batch must be dropped.
func (b *Batch) AddEncoded(s Shard, data []byte) error {
	ranges := s.records()
	for batches := (parser{rest: data}); len(batches.rest) > 0; {
		for w, err := range dbfile.Writes(batches.field()) {
			if err == nil {
				err = b.addWrite(w, ranges)
			}
			if err != nil {
				return damaged("an entry of the log of shard %d: %v", s, err)
			}
		}
	}
	return nil
}

// addWrite adds a write, if it lies within one of the ranges.
func (b *Batch) addWrite(w dbfile.Write, ranges [2]keyRange) error {
	kind, key, value := w.Kind, w.Key, w.Value
	within := ranges[0]
	if !within.has(key) {
		within = ranges[1]
	}
	switch {
	case !within.has(key):
		return fmt.Errorf("record %.64q is not the shard's", key)
	case kind == pebble.InternalKeyKindSet:
		b.set(key, value, nil)
		return nil
	case kind == pebble.InternalKeyKindDelete:
		return b.writes.Delete(key, nil)
	case kind == pebble.InternalKeyKindSingleDelete:
		return b.writes.SingleDelete(key, nil)
	case kind == pebble.InternalKeyKindRangeDelete && (keyRange{key, within.end}).has(value):
		return b.writes.DeleteRange(key, value, nil)
	}
	return errMalformed
}

// Write makes a batch visible at once, and durable with the next commit. It is
// for what a shard's log has made durable already.
func (s *Store) Write(b *Batch) error {
	if err := s.applyUnsynced(b); err != nil {
		return err
	}
	b.release()
	s.sweeper.schedule(s)
	return nil
}

// Shard returns what SetShardVote and SetShardState wrote. Either may be empty.
func (r *Reader) Shard(s Shard) (vote, state []byte, err error) {
	if vote, err = r.optional(shardKey(nil, s, shardVoteKind)); err == nil {
		state, err = r.optional(shardKey(nil, s, shardStateKind))
	}
	return vote, state, err
}

func (r *Reader) optional(key []byte) ([]byte, error) {
	value, err := r.get(key)
	if errors.Is(err, mailbox.ErrNoMessage) {
		return nil, nil
	}
	return bytes.Clone(value), err
}

// LogEntries visits a shard's entries from low up to, but without, high. It
// stops at the first that is missing. An entry's Data is good only during the call.
func (r *Reader) LogEntries(s Shard, low, high uint64, visit func(LogEntry)) error {
	r.iter.SeekGE(logEntryKey(nil, s, low))
	for index := low; index < high && r.iter.Valid(); index++ {
		if r.key = logEntryKey(r.key[:0], s, index); !bytes.Equal(r.iter.Key(), r.key) {
			break
		}
		value, err := r.iter.ValueAndErr()
		if err != nil {
			return describe(err)
		}
		p := parser{rest: value}
		e := LogEntry{Index: index, Term: p.uvarint(), Kind: p.uvarint()}
		if e.Data = p.rest; p.broken {
			return damaged("record %q: %v", r.key, errMalformed)
		}
		visit(e)
		r.iter.Next()
	}
	return describe(r.iter.Error())
}

// MailboxRow returns a row that SetMailboxRow wrote. It is empty if there is none.
func (r *Reader) MailboxRow(number uint64, key string) ([]byte, error) {
	return r.optional(append(mailboxKey(nil, number, rowKind), key...))
}

// MailboxRows visits the keys of a mailbox's rows that have a prefix, without that prefix.
func (r *Reader) MailboxRows(number uint64, prefix string, visit func(key string) error) error {
	start := append(mailboxKey(nil, number, rowKind), prefix...)
	return r.scan(start, func(key, _ []byte) error { return visit(string(key[len(start):])) })
}

// LastNumber returns the highest mailbox number that a shard has issued.
func (r *Reader) LastNumber(s Shard) (uint64, error) {
	key := mailboxKey(nil, s.Number(), reservedKind)
	value, err := r.optional(key)
	if err != nil || value == nil {
		return s.Number(), err
	}
	number, err := parseNumber(value)
	if err != nil {
		return 0, damaged("record %q: %v", key, err)
	}
	return number, nil
}
