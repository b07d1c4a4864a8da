package store

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/lyra-mq/lyra/mailbox"
)

// The steps in this file work on the new directory, after the records have been
// copied. They make it sound again, and say what is lost.

func (s *salvage) lose(format string, args ...any) {
	s.Losses = append(s.Losses, fmt.Sprintf(format, args...))
}

// repairAgent looks after the records that belong to no mailbox.
func (s *salvage) repairAgent() (err error) {
	if err := s.to.loadAgent(s.batch); err != nil {
		return err
	}
	if spare, _ := get(s.to.db, spareAgentKey, parseAgent); !s.batch.writes.Empty() && spare.Identity != "" {
		s.to.agent = spare
		s.batch.set([]byte(agentKey), marshal(spare), nil)
	} else if !s.batch.writes.Empty() {
		s.lose("the agent lost its identity, and has a new one; in a cluster, forget the old agent")
	}
	reader := s.to.NewReader()
	defer reader.Close()
	if s.to.eras, err = reader.eras(s.to.agent); err != nil {
		return err
	}
	for _, part := range []struct {
		prefix []byte
		what   string
	}{
		{rowKey(nil, Bindings, ""), "bindings to topics"},
		{rowKey(nil, Shared, ""), "exchanges and pauses"},
		{rowKey(nil, Peers, ""), "what it knew of other agents"},
		{rowKey(nil, Routes, ""), "routes to other agents' mailboxes"},
		{[]byte(eraPrefix), "the tags of its IDs, so that messages have new IDs"},
	} {
		if s.from.overlapsGap(part.prefix, append(slices.Clip(part.prefix), 0xff)) {
			s.lose("the agent may have lost %s", part.what)
		}
	}
	return nil
}

// reindexContents gives a new index record to each large message that has lost only that.
// It deletes other contents that belong to no message.
func (s *salvage) reindexContents() error {
	const firstPieceKeyLen = 1 + numberLen + seqLen
	if len(s.from.merger.Gaps) == 0 {
		return nil
	}
	last, err := get(s.to.db, commitKey, parseCommit)
	if err != nil {
		return err
	}
	now, _ := resumeClock(last, s.to.opts.Wall).read()
	contents, index := s.to.NewReader(), s.to.NewReader()
	defer contents.Close()
	defer index.Close()
	for next := []byte{contentsPrefix}; contents.iter.SeekGE(next) && contents.iter.Key()[0] == contentsPrefix; {
		key := contents.iter.Key()
		if len(key) < firstPieceKeyLen {
			return damaged("record %q: %v", key, errMalformed)
		}
		number, seq := parseUint(key[1:kindAt]), parseUint(key[kindAt:firstPieceKeyLen])
		next = contentsKey(nil, number, seq+1, 0)
		if _, err = index.get(messageKey(nil, number, seq, storedSuffix)); errors.Is(err, mailbox.ErrNoMessage) {
			// It is due at 0, and not now: a replicated mailbox has a clock that is far behind the agent's.
			err = s.reindex(contents, number, mailbox.Stored{Seq: seq, At: now})
		}
		if err := cmp.Or(err, s.applyIfFull()); err != nil {
			return err
		}
	}
	return contents.iter.Error()
}

func (s *salvage) reindex(contents *Reader, number uint64, stored mailbox.Stored) error {
	var (
		keys      [][]byte
		joined    []byte
		lastPiece int
		whole     = true
	)
	err := contents.scan(contentsKey(nil, number, stored.Seq, 0), func(key, piece []byte) error {
		whole = whole && bytes.Equal(key, contentsKey(nil, number, stored.Seq, len(keys)))
		keys, joined, lastPiece = append(keys, bytes.Clone(key)), append(joined, piece...), len(piece)
		return nil
	})
	if err != nil {
		return err
	}
	indexKey := messageKey(nil, number, stored.Seq, storedSuffix)
	m, err := ParseMessage(joined)
	// A last piece that is full may have had others after it.
	if err != nil || !whole || lastPiece == pieceBytes || !s.from.merger.InGap(indexKey) || s.deleted[string(indexKey)] {
		for _, key := range keys {
			_ = s.batch.writes.Delete(key, nil)
		}
		return nil
	}
	// The size says how many pieces there are, and included the group, which is lost.
	stored.Key, stored.Size = m.Key, uint32(max(m.Size(), inlineBytes+1, (len(keys)-1)*pieceBytes))
	s.batch.set(indexKey, appendStored(nil, stored), nil)
	s.reindexed[number]++
	return nil
}

// repairMailboxes repairs each mailbox of which anything is left.
func (s *salvage) repairMailboxes() error {
	reader := s.to.NewReader()
	defer reader.Close()
	defined, orphans, err := reader.Mailboxes()
	if err != nil {
		return err
	}
	lastNumber, err := get(s.to.db, lastNumberKey, parseNumber)
	if err != nil {
		return err
	}
	names := map[uint64]string{} // empty where the definition is lost
	stored := slices.Clone(orphans)
	newest := map[string]uint64{}
	for _, d := range defined {
		// A mailbox whose deletion is lost may have a successor, which keeps the name.
		if older, taken := newest[d.Name]; taken && d.Number < localNumberLimit {
			names[older] = ""
			s.batch.Undefine(older)
			s.lose("mailbox number %d was an earlier %q, and had been abandoned", older, d.Name)
		}
		names[d.Number], newest[d.Name], stored = d.Name, d.Number, append(stored, d.Number)
	}
	for _, number := range slices.AppendSeq(orphans, maps.Keys(s.from.lostPuts)) {
		key := mailboxKey(nil, number, definitionKind)
		if _, known := names[number]; !known && !s.deleted[string(key)] && (s.from.lostCommits || s.from.merger.InGap(key)) {
			names[number] = ""
		}
	}
	numbers := slices.Sorted(maps.Keys(names))
	for _, number := range numbers {
		if err := cmp.Or(s.repairMailbox(number, names[number]), s.applyIfFull()); err != nil {
			return err
		}
	}
	for _, number := range stored {
		if number > lastNumber && number < localNumberLimit {
			lastNumber = number
			s.batch.IssueNumber(number)
		}
	}
	s.reportVanished(numbers, lastNumber)
	return nil
}

// repairMailbox removes the messages that lack contents, and makes up for a lost ledger or definition.
func (s *salvage) repairMailbox(number uint64, name string) error {
	index, contents := s.to.NewReader(), s.to.NewReader()
	defer index.Close()
	defer contents.Close()
	var (
		loss    = s.newMailboxLoss(number)
		kept    int
		lastSeq uint64
		readErr error
		open    outboxBatch
	)
	ledger, err := index.Load(number, func(stored mailbox.Stored, _ *mailbox.Mark) {
		lastSeq = stored.Seq
		switch m, _, err := contents.Message(number, stored.Seq); {
		case err == nil:
			open.add(s.batch, number, stored, m)
			kept++
			loss.kept(stored.Seq)
		case errors.Is(err, ErrDamaged):
			s.batch.Remove(number, mailbox.Removal{Seq: stored.Seq, Size: stored.Size, Marked: true})
			loss.lacksContents(stored.Seq)
		default:
			readErr = err
		}
	})
	if err := cmp.Or(err, readErr); err != nil {
		return err
	}
	open.finish(s.batch, number)
	if kept > 0 && ledger.Reserved <= lastSeq {
		s.batch.Reserve(number, lastSeq+1)
	}
	label := fmt.Sprintf("mailbox %q", name)
	switch {
	case name != "":
	case kept > 0 && number < localNumberLimit:
		name = fmt.Sprint("salvaged-", number)
		label = fmt.Sprintf("mailbox %q", name)
		s.batch.Define(Definition{Number: number, Name: name})
		s.lose("mailbox number %d lost its name and settings, and is now %q", number, name)
	default:
		label = fmt.Sprint("mailbox number ", number)
		s.lose("%s lost its name and settings, and is gone", label)
	}
	if name != "" {
		s.Mailboxes, s.Messages = s.Mailboxes+1, s.Messages+kept
	}
	loss.report(label)
	return nil
}

// repairShards makes the copies of shards safe for a recovery, which is their only use after a salvage.
func (s *salvage) repairShards() error {
	if s.from.lostUnsynced {
		s.lose("the copies of replicated mailboxes may lack messages, or have acked ones; recover from them only if no other copy is left")
	}
	reader := s.to.NewReader()
	defer reader.Close()
	for shard := range Shard(Shards) {
		defined, orphans, err := reader.ShardMailboxes(shard)
		if err != nil {
			return err
		}
		lastNumber, err := reader.LastNumber(shard)
		if err != nil {
			return err
		}
		if highest := highestNumber(defined, orphans); highest > lastNumber {
			s.batch.IssueNumber(highest)
		}
		// With an older state, a recovery would apply entries again. A purge would then take later
		// messages, and a message that is written twice would outlive its SingleDelete.
		if s.from.merger.InGap(shardKey(nil, shard, shardStateKind)) && !s.loggedStates[shard] {
			s.batch.DeleteLogEntries(shard, 0, math.MaxUint64)
			if len(defined) > 0 {
				s.lose("the copy of shard %d may have lost its state, and so has given up the writes that it had not applied", shard)
			}
		}
	}
	return nil
}

// highestNumber returns the highest number of all these mailboxes, or 0.
func highestNumber(defined []Definition, orphans []uint64) (highest uint64) {
	for _, d := range defined {
		highest = max(highest, d.Number)
	}
	return slices.Max(append(slices.Clip(orphans), highest))
}

// outboxBatch is a batch in an outbox, whose first message says how many follow it.
// If some of those are lost, the outbox would wait for them for ever.
type outboxBatch struct {
	first     *mailbox.Message
	stored    mailbox.Stored
	following int // as many as have been found
}

func (o *outboxBatch) add(b *Batch, number uint64, stored mailbox.Stored, m *mailbox.Message) {
	if o.first != nil && stored.Seq <= o.stored.Seq+uint64(o.first.Transit.Following) {
		o.following++
		return
	}
	o.finish(b, number)
	if m.Transit != nil {
		*o = outboxBatch{first: m, stored: stored}
	}
}

// finish rewrites the first message if its count is wrong.
func (o *outboxBatch) finish(b *Batch, number uint64) {
	if o.first != nil && o.following < o.first.Transit.Following {
		o.first.Transit.Following = o.following
		b.Remove(number, mailbox.Removal{Seq: o.stored.Seq, Size: o.stored.Size})
		b.Put(number, o.stored, o.first)
	}
	o.first = nil
}
