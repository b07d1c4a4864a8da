package store

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/lyra-mq/lyra/mailbox"
)

// A SingleDelete that meets two Sets of its key removes only one, and a compaction then
// brings the message back. This goes through every way in which the store writes a
// message's key again or deletes it twice, with flushes and compactions in between.
func TestNoCompactionBringsAMessageBack(t *testing.T) {
	const shard Shard = 1
	number := shard.Number() + 1
	message := func(seq uint64) (mailbox.Stored, *mailbox.Message) {
		m := &mailbox.Message{Body: make([]byte, seq%2*inlineBytes)}
		return mailbox.Stored{Seq: seq, Size: uint32(m.Size())}, m
	}
	put := func(b *Batch, seq uint64) {
		stored, m := message(seq)
		b.Put(number, stored, m)
	}
	remove := func(b *Batch, seq uint64) {
		stored, _ := message(seq)
		b.Remove(number, mailbox.Removal{Seq: seq, Size: stored.Size})
	}
	s, rng := open(t, Options{FS: vfs.NewMem()}), rand.New(rand.NewPCG(1, 1))
	held, last := map[uint64]bool{}, uint64(0)
	for step := range 600 {
		b, recent := s.NewBatch(), last-rng.Uint64N(min(last+1, 8))
		switch n := rng.IntN(40); {
		case n < 12:
			last++
			held[last] = true
			put(b, last)
		case n < 22: // perhaps for the second time, as after a move
			delete(held, recent)
			remove(b, recent)
		case n < 25 && held[recent]: // as a salvage repairs an outbox
			remove(b, recent)
			put(b, recent)
		case n == 25:
			clear(held)
			b.Apply(number, mailbox.Changes{Cleared: true})
		case n == 26 || n == 27:
			installOwnSnapshot(t, s, shard, n == 27)
		case n < 37:
			must(t, s.db.Flush())
		default:
			must(t, s.db.Compact(t.Context(), []byte{0}, []byte{0xff}, false))
		}
		must(t, s.Sync(b))

		var found []uint64
		pieces, reader := 0, s.NewReader()
		_, err := reader.Load(number, func(m mailbox.Stored, _ *mailbox.Mark) {
			found, pieces = append(found, m.Seq), pieces+int(m.Seq%2)
		})
		must(t, err)
		must(t, reader.scan(numberKey(nil, contentsPrefix, number), func(_, _ []byte) error { pieces--; return nil }))
		reader.Close()
		if want := slices.Sorted(maps.Keys(held)); !slices.Equal(found, want) || pieces != 0 {
			t.Fatalf("step %d: the store has %v and lacks %d pieces; want %v", step, found, pieces, want)
		}
	}
}

// installOwnSnapshot replaces a shard with a copy of itself, by ingesting tables or by a commit.
func installOwnSnapshot(t *testing.T, s *Store, shard Shard, ingested bool) {
	snapshot, reader := s.NewSnapshot(shard), s.NewReader()
	defer snapshot.Close()
	defer reader.Close()
	if ingested {
		must(t, snapshot.Add(append(mailboxKey(nil, shard.Number(), rowKind), "padding"...), make([]byte, smallSnapshot)))
	}
	must(t, reader.ShardRecords(shard, func(key, value []byte) error {
		if len(value) == smallSnapshot {
			return nil
		}
		return snapshot.Add(key, value)
	}))
	must(t, snapshot.Finish([]byte("state")))
	must(t, snapshot.Install())
}
