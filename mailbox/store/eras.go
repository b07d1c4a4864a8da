package store

import (
	"bytes"
	"sort"

	"github.com/lyra-mq/lyra/mailbox"
)

// An era gives a random tag to the IDs of all messages from a sequence number on, and
// every start begins one. A directory cannot tell that it is a copy, or has been put
// back to an earlier state, and would then issue the same sequence numbers again. With
// another tag they make other IDs, and other streams for the outboxes.
//
// A start that follows a run without puts replaces that run's era. Any other adds one
// record, and 16 bytes of memory. The eras of format 1 are in the agentRecord.
const (
	// An era's key is eraPrefix and its first sequence number, and its value is its tag.
	eraPrefix = "ye"
	tagLen    = 5

	// localNumberLimit is above the number of every mailbox that eras apply to.
	// Replicated mailboxes have tags and sequence numbers of their own.
	localNumberLimit = 1 << 39
)

// eras ascend by FirstSeq, and do not change while the store is open.
type eras []era

func newEra(firstSeq uint64) era { return era{Tag: parseUint(random(tagLen)), FirstSeq: firstSeq} }

func (e eras) current() era { return e[len(e)-1] }

func (e eras) tag(seq uint64) uint64 {
	if current := e.current(); seq >= current.FirstSeq {
		return current.Tag
	}
	later := sort.Search(len(e), func(i int) bool { return e[i].FirstSeq > seq })
	return e[max(later-1, 0)].Tag
}

// with adds an era, in place of any that begins at the same sequence number or later.
func (e eras) with(next era) eras {
	for len(e) > 0 && e.current().FirstSeq >= next.FirstSeq {
		e = e[:len(e)-1]
	}
	return append(e, next)
}

// FirstSeq is the lowest sequence number that a new message may get.
func (s *Store) FirstSeq() uint64 { return s.eras.current().FirstSeq }

// ID returns the ID of a message in one of this agent's mailboxes.
func (s *Store) ID(number, seq uint64) mailbox.ID { return mailbox.NewID(s.eras.tag(seq), number, seq) }

func (r *Reader) eras(agent agentRecord) (eras, error) {
	all := append(eras{}, agent.Eras...)
	err := r.scan([]byte(eraPrefix), func(key, value []byte) error {
		if key = key[len(eraPrefix):]; len(key) != seqLen || len(value) != tagLen {
			return errMalformed
		}
		all = all.with(era{Tag: parseUint(value), FirstSeq: parseUint(key)})
		return nil
	})
	return all, err
}

// beginEra gives a new tag to every sequence number that no mailbox has reached.
// No ID may be issued until the batch is synced.
func (s *Store) beginEra(b *Batch) (err error) {
	reader := s.NewReader()
	defer reader.Close()
	if s.eras, err = reader.eras(s.agent); err != nil {
		return err
	}
	reserved, err := reader.highestReserved()
	if err != nil {
		return err
	}
	next := newEra(max(reserved, s.FirstSeq()))
	s.eras = s.eras.with(next)
	b.set(appendUint([]byte(eraPrefix), next.FirstSeq, seqLen), appendUint(nil, next.Tag, tagLen), nil)
	return nil
}

// highestReserved returns a sequence number that no local mailbox has reached. It
// seeks from one mailbox's ledger to the next, and so reads no backlog.
func (r *Reader) highestReserved() (highest uint64, err error) {
	for number := uint64(0); number < localNumberLimit; {
		want := mailboxKey(nil, number, reservedKind)
		if !r.iter.SeekGE(want) || r.iter.Key()[0] != mailboxPrefix {
			break
		}
		key := r.iter.Key()
		if len(key) <= kindAt {
			return 0, damaged("record %q: %v", key, errMalformed)
		}
		if bytes.Equal(key, want) {
			reserved, err := parseNumber(r.iter.Value())
			if err != nil {
				return 0, damaged("record %q: %v", key, err)
			}
			highest = max(highest, reserved)
		}
		number = max(number+1, parseUint(key[1:kindAt]))
	}
	return highest, describe(r.iter.Error())
}
