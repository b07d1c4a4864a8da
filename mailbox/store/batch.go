package store

import (
	"encoding/binary"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/lyra-mq/lyra/mailbox"
)

// Batch is writes that reach the disk together or not at all. It belongs to one
// goroutine until Commit, and must not be used afterwards.
//
// Pebble's batch methods fail only for indexed batches, which these are not.
type Batch struct {
	writes     *pebble.Batch
	key, value []byte // scratch
}

var batches = sync.Pool{New: func() any { return new(Batch) }}

// NewBatch returns an empty batch.
func (s *Store) NewBatch() *Batch {
	b, _ := batches.Get().(*Batch)
	b.writes = s.db.NewBatch()
	return b
}

func (b *Batch) release() {
	_ = b.writes.Close()
	b.writes = nil
	batches.Put(b)
}

// Len is the size of the batch in bytes.
func (b *Batch) Len() int { return b.writes.Len() }

// set writes head and tail as one value, which saves a copy of each body.
func (b *Batch) set(key, head, tail []byte) {
	op := b.writes.SetDeferred(len(key), len(head)+len(tail))
	copy(op.Key, key)
	copy(op.Value[copy(op.Value, head):], tail)
	_ = op.Finish()
}

func (b *Batch) setNumber(key []byte, n uint64) {
	b.set(key, binary.AppendUvarint(b.value[:0], n), nil)
}

// IssueNumber records that a mailbox number is used up, for ever.
func (b *Batch) IssueNumber(number uint64) {
	if s, replicated := ShardOf(number); replicated {
		b.Reserve(s.Number(), number)
	} else {
		b.setNumber([]byte(lastNumberKey), number)
	}
}

// Define writes a mailbox's name and settings.
func (b *Batch) Define(d Definition) {
	b.set(mailboxKey(nil, d.Number, definitionKind), marshal(definitionRecord{d.Name, settingsRecord(d.Settings)}), nil)
}

// Undefine deletes a mailbox's definition. What it leaves is an orphan, which
// Reader.Mailboxes reports if a crash comes before the rest is deleted.
func (b *Batch) Undefine(number uint64) {
	_ = b.writes.Delete(mailboxKey(nil, number, definitionKind), nil)
}

// Reserve records that sequence numbers below limit may have been issued.
func (b *Batch) Reserve(number, limit uint64) {
	b.setNumber(mailboxKey(nil, number, reservedKind), limit)
}

// SetPosition records the last message stored from another agent's stream.
func (b *Batch) SetPosition(number uint64, stream string, position uint64) {
	b.setNumber(append(mailboxKey(nil, number, streamKind), stream...), position)
}

// DeleteLedger deletes what Reserve and SetPosition wrote.
func (b *Batch) DeleteLedger(number uint64, ledger Ledger) {
	_ = b.writes.Delete(mailboxKey(nil, number, reservedKind), nil)
	for stream := range ledger.Positions {
		b.DeletePosition(number, stream)
	}
}

// DeletePosition deletes what SetPosition wrote for one stream.
func (b *Batch) DeletePosition(number uint64, stream string) {
	_ = b.writes.Delete(append(mailboxKey(nil, number, streamKind), stream...), nil)
}

// ForgetPuts deletes all that a mailbox remembers of puts with idempotency keys.
func (b *Batch) ForgetPuts(number uint64) {
	_ = b.writes.DeleteRange(mailboxKey(nil, number, keyedPutKind), mailboxKey(nil, number, keyedPutKind+1), nil)
}

// Put writes a message. It must be the only Put ever of its sequence number.
func (b *Batch) Put(number uint64, stored mailbox.Stored, m *mailbox.Message) {
	b.key = messageKey(b.key[:0], number, stored.Seq, storedSuffix)
	b.value = appendOptional(appendStored(b.value[:0], stored), groupTag, m.Group)
	if stored.Size <= inlineBytes {
		b.value = appendFields(b.value, m)
		b.set(b.key, b.value, m.Body)
		return
	}
	b.set(b.key, b.value, nil)
	fields, body := appendFields(b.value[:0], m), m.Body
	for piece, last := 0, pieces(stored.Size)-1; piece <= last; piece++ {
		head, tail := fields, body
		if piece < last {
			head = fields[:min(len(fields), pieceBytes)]
			tail = body[:min(len(body), pieceBytes-len(head))]
		}
		b.set(contentsKey(b.key[:0], number, stored.Seq, piece), head, tail)
		fields, body = fields[len(head):], body[len(tail):]
	}
}

// Apply writes a state machine's changes.
func (b *Batch) Apply(number uint64, changes mailbox.Changes) {
	for _, mark := range changes.Marks {
		b.key, b.value = messageKey(b.key[:0], number, mark.Seq, markSuffix), appendMark(b.value[:0], mark)
		b.set(b.key, b.value, nil)
	}
	for _, removal := range changes.Removals {
		b.Remove(number, removal)
	}
	if changes.Cleared {
		b.clear(number, messageKind, messageKind+1)
		_ = b.writes.DeleteRange(mailboxKey(nil, number, runKind), mailboxKey(nil, number, runKind+1), nil)
	}
	for _, change := range changes.Runs {
		if b.key = runKey(b.key[:0], number, change.Run.First); change.Loaded {
			_ = b.writes.Delete(b.key, nil)
		} else {
			b.value = appendRun(b.value[:0], change.Run)
			b.set(b.key, b.value, nil)
		}
	}
	for _, p := range changes.Forgotten {
		b.key = keyedPutKey(b.key[:0], number, p)
		_ = b.writes.Delete(b.key, nil)
	}
	for _, p := range changes.Remembered {
		b.key, b.value = keyedPutKey(b.key[:0], number, p), appendKeyedPut(b.value[:0], p)
		b.set(b.key, b.value, nil)
	}
}

// Remove deletes a message. Doing so twice is harmless.
func (b *Batch) Remove(number uint64, m mailbox.Removal) {
	// A message is written once, so SingleDelete is safe. When the two meet in a
	// flush both vanish, where Delete would carry a tombstone down every level.
	b.key = messageKey(b.key[:0], number, m.Seq, storedSuffix)
	_ = b.writes.SingleDelete(b.key, nil)
	if m.Marked {
		_ = b.writes.Delete(messageKey(b.key[:0], number, m.Seq, markSuffix), nil)
	}
	for piece := 0; m.Size > inlineBytes && piece < pieces(m.Size); piece++ {
		_ = b.writes.SingleDelete(contentsKey(b.key[:0], number, m.Seq, piece), nil)
	}
}

// Erase deletes everything of a mailbox.
func (b *Batch) Erase(number uint64) { b.clear(number, 0, 0xff) }

func (b *Batch) clear(number uint64, fromKind, toKind byte) {
	_ = b.writes.DeleteRange(mailboxKey(nil, number, fromKind), mailboxKey(nil, number, toKind), nil)
	_ = b.writes.DeleteRange(numberKey(nil, contentsPrefix, number), numberKey(nil, contentsPrefix, number+1), nil)
}

// SetRow writes a row of a table.
func (b *Batch) SetRow(table Table, key string, value []byte) {
	b.key = rowKey(b.key[:0], table, key)
	b.set(b.key, value, nil)
}

// DeleteRow deletes a row of a table.
func (b *Batch) DeleteRow(table Table, key string) {
	b.key = rowKey(b.key[:0], table, key)
	_ = b.writes.Delete(b.key, nil)
}
