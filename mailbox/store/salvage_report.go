package store

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"sort"

	"github.com/lyra-mq/lyra/mailbox/store/internal/dbfile"
)

const maxSeq = 1<<(8*seqLen) - 1

// seqRange is the sequence numbers from first to last. 0 and maxSeq stand for ends that are not known.
type seqRange struct{ first, last uint64 }

// joinRanges sorts ranges, and joins those that touch.
func joinRanges(ranges []seqRange) (joined []seqRange) {
	slices.SortFunc(ranges, func(a, b seqRange) int { return cmp.Compare(a.first, b.first) })
	for _, r := range ranges {
		if n := len(joined); n > 0 && r.first <= joined[n-1].last+1 {
			joined[n-1].last = max(joined[n-1].last, r.last)
		} else {
			joined = append(joined, r)
		}
	}
	return joined
}

// without returns what is left of ascending ranges without some ascending sequence numbers.
func without(ranges []seqRange, seqs []uint64) (left []seqRange) {
	for _, r := range ranges {
		for ; len(seqs) > 0 && seqs[0] <= r.last; seqs = seqs[1:] {
			if seqs[0] > max(r.first, 1) {
				left = append(left, seqRange{r.first, seqs[0] - 1})
			}
			r.first = max(r.first, seqs[0]+1)
		}
		if r.first <= r.last {
			left = append(left, r)
		}
	}
	return left
}

// mailboxLoss works out what one mailbox has lost, from the gaps and from the messages that are left.
type mailboxLoss struct {
	*salvage
	number uint64
	// suspects are the messages whose index records may have been in what cannot be read.
	suspects []seqRange
	// accounted are the suspects that turned out to be there, or to have been removed.
	accounted []uint64
	// bodiless are the messages whose contents are lost.
	bodiless []seqRange
	// maybeAcked counts the kept messages whose removal may have been lost.
	maybeAcked int
}

func (s *salvage) newMailboxLoss(number uint64) *mailboxLoss {
	l := &mailboxLoss{salvage: s, number: number, suspects: s.from.lostPuts[number]}
	// firstFrom returns the first sequence number whose index key is not below a key.
	firstFrom := func(key []byte) uint64 {
		return searchUint(maxSeq+1, func(seq uint64) bool { return bytes.Compare(l.indexKey(seq), key) >= 0 })
	}
	for _, gap := range s.from.merger.Gaps {
		if gap.Overlaps(dbfile.Span{From: l.indexKey(0), To: l.indexKey(maxSeq)}) {
			if first, end := firstFrom(gap.From), firstFrom(gap.To); max(first, 1) < end {
				l.suspects = append(l.suspects, seqRange{first, end - 1})
			}
		}
	}
	l.suspects = joinRanges(l.suspects)
	return l
}

// searchUint is sort.Search for numbers that may not fit an int.
func searchUint(limit uint64, holds func(uint64) bool) (lowest uint64) {
	for lowest < limit {
		if middle := lowest + (limit-lowest)/2; holds(middle) {
			limit = middle
		} else {
			lowest = middle + 1
		}
	}
	return lowest
}

func (l *mailboxLoss) indexKey(seq uint64) []byte {
	return messageKey(nil, l.number, seq, storedSuffix)
}

func (l *mailboxLoss) account(seq uint64) (suspect bool) {
	i := sort.Search(len(l.suspects), func(i int) bool { return l.suspects[i].last >= seq })
	if suspect = i < len(l.suspects) && l.suspects[i].first <= seq; suspect {
		l.accounted = append(l.accounted, seq)
	}
	return suspect
}

func (l *mailboxLoss) kept(seq uint64) {
	if l.account(seq) || l.from.lostAcks[string(l.indexKey(seq))] {
		l.maybeAcked++
	}
}

// lacksContents counts a message as lost, unless its contents were deleted by an ack
// of which only the other half, the deletion of the index record, cannot be read.
func (l *mailboxLoss) lacksContents(seq uint64) {
	if !l.account(seq) || l.from.overlapsGap(contentsKey(nil, l.number, seq, 0), contentsKey(nil, l.number, seq+1, 0)) {
		l.bodiless = append(l.bodiless, seqRange{seq, seq})
	}
}

func (l *mailboxLoss) id(seq uint64) string {
	if l.number >= localNumberLimit {
		return fmt.Sprint("sequence number ", seq)
	}
	return l.to.ID(l.number, seq).String()
}

// report adds the mailbox's lines to the Losses.
func (l *mailboxLoss) report(label string) {
	for _, r := range joinRanges(l.bodiless) {
		l.lose("%s lost %s", label, l.describe(r, ""))
	}
	if len(l.suspects) > 0 {
		for key := range l.deleted {
			if number, seq, ok := parseIndexKey([]byte(key)); ok && number == l.number {
				l.account(seq)
			}
		}
	}
	slices.Sort(l.accounted)
	for _, r := range without(l.suspects, l.accounted) {
		l.lose("%s lost %s", label, l.describe(r, "up to "))
	}
	reindexed := l.reindexed[l.number]
	if reindexed > 0 {
		l.lose("%s kept %d messages without their groups, delays and times of arrival", label, reindexed)
	}
	if n := l.maybeAcked - reindexed; n > 0 {
		l.lose("%s kept %d messages that may have been acked, or have lost their counts of deliveries", label, n)
	}
	if l.from.overlapsGap(mailboxKey(nil, l.number, streamKind), numberKey(nil, mailboxPrefix, l.number+1)) {
		l.lose("%s may have lost what it knew of earlier puts, so that one that is sent again is stored twice", label)
	}
}

func (l *mailboxLoss) describe(r seqRange, bound string) string {
	switch {
	case r.first == 0 && r.last == maxSeq:
		return "all the messages that it had, if any"
	case r.first == 0:
		return "any messages that it had before " + l.id(r.last+1)
	case r.last == maxSeq:
		return "any messages that it had after " + l.id(r.first-1)
	case r.first == r.last:
		return "the message " + l.id(r.first)
	}
	return fmt.Sprintf("%s%d messages, from %s to %s", bound, r.last-r.first+1, l.id(r.first), l.id(r.last))
}

// reportVanished tells of mailboxes that may have lain wholly within a gap.
// known has the numbers of those that have not, in order.
func (s *salvage) reportVanished(known []uint64, lastNumber uint64) {
	if s.from.merger.InGap([]byte(lastNumberKey)) {
		lastNumber = localNumberLimit - 1
	}
	firstFrom := func(key []byte) uint64 {
		return max(1, searchUint(lastNumber+1, func(n uint64) bool { return bytes.Compare(mailboxKey(nil, n, definitionKind), key) >= 0 }))
	}
	var numbers []seqRange
	for _, gap := range s.from.merger.Gaps {
		if first, end := firstFrom(gap.From), firstFrom(gap.To); first < end {
			numbers = append(numbers, seqRange{first, end - 1})
		}
	}
	for _, r := range without(joinRanges(numbers), known) {
		if r.last == localNumberLimit-1 {
			s.lose("any mailboxes from number %d on are lost whole, with their names", r.first)
		} else {
			s.lose("any mailboxes with the numbers %d to %d are lost whole, with their names", r.first, r.last)
		}
	}
}
