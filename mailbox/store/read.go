package store

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/lyra-mq/lyra/mailbox"
)

// Reader reads the store as it was when the Reader was made. It belongs to one
// goroutine, and is fastest when reads go in ascending order.
type Reader struct {
	iter *pebble.Iterator
	key  []byte // scratch
}

// NewReader returns a Reader, which must be closed soon: it pins files.
func (s *Store) NewReader() *Reader { return newReader(s.db) }

func newReader(db *pebble.DB) *Reader {
	iter, _ := db.NewIter(nil) // fails only for options that these are not
	return &Reader{iter: iter}
}

// Close releases the Reader. Its errors have been returned by the reads.
func (r *Reader) Close() { _ = r.iter.Close() }

// scan visits every record whose key has a prefix. Keys and values are good
// only during the call.
func (r *Reader) scan(prefix []byte, visit func(key, value []byte) error) error {
	return r.scanWhile(prefix, func(key []byte) bool { return bytes.HasPrefix(key, prefix) }, visit)
}

// scanRange is scan for a range of keys, which may be empty.
func (r *Reader) scanRange(within keyRange, visit func(key, value []byte) error) error {
	beforeEnd := func(key []byte) bool { return bytes.Compare(key, within.end) < 0 }
	if !beforeEnd(within.start) {
		return nil
	}
	return r.scanWhile(within.start, beforeEnd, visit)
}

func (r *Reader) scanWhile(start []byte, wanted func(key []byte) bool, visit func(key, value []byte) error) error {
	for ok := r.iter.SeekGE(start); ok && wanted(r.iter.Key()); ok = r.iter.Next() {
		value, err := r.iter.ValueAndErr()
		if err != nil {
			return describe(err)
		}
		if err := visit(r.iter.Key(), value); err != nil {
			return damaged("record %q: %v", r.iter.Key(), err)
		}
	}
	return describe(r.iter.Error())
}

// Rows visits a table in the order of its keys. An error from visit means that
// the row is malformed.
func (r *Reader) Rows(table Table, visit func(key string, value []byte) error) error {
	prefix := rowKey(nil, table, "")
	return r.scan(prefix, func(key, value []byte) error { return visit(string(key[len(prefix):]), value) })
}

// Mailboxes returns every definition, and the numbers of the mailboxes that
// were being deleted when the agent last stopped.
func (r *Reader) Mailboxes() (defined []Definition, orphans []uint64, err error) {
	return r.mailboxes(0, Shard(Shards-1).end())
}

// LocalMailboxes is Mailboxes without the copies of replicated ones.
func (r *Reader) LocalMailboxes() (defined []Definition, orphans []uint64, err error) {
	return r.mailboxes(0, localNumberLimit)
}

// ShardMailboxes is Mailboxes for one shard.
func (r *Reader) ShardMailboxes(s Shard) (defined []Definition, orphans []uint64, err error) {
	return r.mailboxes(s.Number(), s.end())
}

func (r *Reader) mailboxes(next, end uint64) (defined []Definition, orphans []uint64, err error) {
	for next < end && r.iter.SeekGE(numberKey(nil, mailboxPrefix, next)) {
		key := r.iter.Key()
		if key[0] != mailboxPrefix {
			break
		}
		if len(key) <= kindAt {
			return nil, nil, damaged("record %q: %v", key, errMalformed)
		}
		number := parseUint(key[1:kindAt])
		next = number + 1
		if s, replicated := ShardOf(number); number >= end || replicated && number == s.Number() {
			continue
		}
		if key[kindAt] != definitionKind {
			orphans = append(orphans, number)
			continue
		}
		d, err := parseDefinition(number, r.iter.Value())
		if err != nil {
			return nil, nil, damaged("record %q: %v", key, err)
		}
		defined = append(defined, d)
	}
	return defined, orphans, describe(r.iter.Error())
}

func seqOf(key []byte) uint64 { return parseUint(key[kindAt+1 : messageKeyLen-1]) }

// Message reads one message. The error is ErrNoMessage if it is not there.
func (r *Reader) Message(number, seq uint64) (*mailbox.Message, mailbox.Stored, error) {
	m, stored, tail, err := r.Head(number, seq)
	if err != nil {
		return nil, stored, err
	}
	if !tail.Empty() {
		m.Body = slices.Grow(m.Body, max(0, int(stored.Size)-m.Size()))
	}
	for !tail.Empty() {
		if m.Body, err = r.AppendPiece(m.Body, &tail); err != nil {
			return nil, stored, err
		}
	}
	return m, stored, nil
}

// Tail is the pieces of a body that have not been read.
type Tail struct {
	number, seq uint64
	next, end   int
}

// Empty reports whether there are none.
func (t Tail) Empty() bool { return t.next == t.end }

// Len is the number of pieces.
func (t Tail) Len() int { return t.end - t.next }

// Skip returns the tail without its first n pieces.
func (t Tail) Skip(n int) Tail {
	t.next += min(n, t.Len())
	return t
}

// Head is Message, but a body of over some 256 KiB is cut short.
func (r *Reader) Head(number, seq uint64) (m *mailbox.Message, stored mailbox.Stored, tail Tail, err error) {
	r.key = messageKey(r.key[:0], number, seq, storedSuffix)
	value, err := r.get(r.key)
	if err != nil {
		return nil, stored, tail, err
	}
	p := parser{rest: value}
	if stored = p.stored(seq); stored.Size > inlineBytes {
		tail = Tail{number: number, seq: seq, end: pieces(stored.Size)}
	}
	for contents := bytes.Clone(p.rest); ; { // the fields may fill several pieces
		if !tail.Empty() {
			if contents, err = r.AppendPiece(contents, &tail); err != nil {
				return nil, stored, tail, err
			}
		}
		if m, err = ParseMessage(contents); err == nil {
			return m, stored, tail, nil
		} else if tail.Empty() {
			return nil, stored, tail, damaged("message %d of mailbox number %d: %v", seq, number, err)
		}
	}
}

// AppendPiece takes the first piece off a Tail, which may be another Reader's.
// The error is ErrNoMessage if the message has been removed.
func (r *Reader) AppendPiece(b []byte, t *Tail) ([]byte, error) {
	r.key = contentsKey(r.key[:0], t.number, t.seq, t.next)
	piece, err := r.get(r.key)
	if errors.Is(err, mailbox.ErrNoMessage) {
		if _, err = r.get(messageKey(nil, t.number, t.seq, storedSuffix)); err == nil {
			err = damaged("message %d of mailbox number %d lacks a piece", t.seq, t.number)
		}
	}
	t.next++
	return append(b, piece...), err
}

func (r *Reader) get(key []byte) ([]byte, error) {
	if r.iter.SeekGE(key) && bytes.Equal(r.iter.Key(), key) {
		value, err := r.iter.ValueAndErr()
		return value, describe(err)
	}
	if err := r.iter.Error(); err != nil {
		return nil, describe(err)
	}
	return nil, fmt.Errorf("record %q: %w", key, mailbox.ErrNoMessage)
}
