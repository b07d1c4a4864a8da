package store

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/lyra-mq/lyra/mailbox"
)

// Ledger is what a mailbox must remember even when it is empty.
type Ledger struct {
	// Reserved is a sequence number that no message has reached.
	Reserved uint64
	// Positions has the last position stored from each stream of another agent's.
	Positions map[string]uint64
	// KeyedPuts has the puts that are remembered by their idempotency keys, oldest first.
	KeyedPuts []mailbox.KeyedPut
}

// Load visits a mailbox's messages in order of arrival, without their contents.
// The mark is nil if there is none, and is good only during the call.
func (r *Reader) Load(number uint64, visit func(mailbox.Stored, *mailbox.Mark)) (Ledger, error) {
	if err := r.messages(messageKeys(number), visit); err != nil {
		return Ledger{}, err
	}
	ledger, _, err := r.ledger(number)
	return ledger, err
}

// LoadWithRuns is Load, but visits each run in place of its messages, which it does
// not read. Whatever the runs' records say, each message is visited or is in the
// range of one run that is, and never both.
func (r *Reader) LoadWithRuns(number uint64, visit func(mailbox.Stored, *mailbox.Mark), visitRun func(mailbox.Run)) (Ledger, error) {
	// Looking for the first message first spares an empty mailbox a seek backwards.
	rest := messageKeys(number)
	if r.iter.SeekGE(rest.start) {
		rest.start = bytes.Clone(r.iter.Key())
	} else if err := r.iter.Error(); err != nil {
		return Ledger{}, describe(err)
	}
	ledger, runs, err := r.ledger(number)
	if err != nil {
		return ledger, err
	}
	var covered uint64
	for _, run := range runs {
		if run.First <= covered {
			continue
		}
		if covered == 0 || run.First > covered+1 {
			if err := r.messages(keyRange{rest.start, runKeys(number, run).start}, visit); err != nil {
				return ledger, err
			}
		}
		visitRun(run)
		covered, rest.start = run.Last(), runKeys(number, run).end
	}
	return ledger, r.messages(rest, visit)
}

// Run returns the messages in the range of a run, without their contents.
func (r *Reader) Run(number uint64, run mailbox.Run) (messages []mailbox.Stored, err error) {
	messages = make([]mailbox.Stored, 0, min(run.Count, 1<<12)) // The count is only what a record says.
	err = r.messages(runKeys(number, run), func(m mailbox.Stored, _ *mailbox.Mark) { messages = append(messages, m) })
	return messages, err
}

// messageKeys returns the range of all of a mailbox's messages and marks.
func messageKeys(number uint64) keyRange {
	return keyRange{mailboxKey(nil, number, messageKind), mailboxKey(nil, number, messageKind+1)}
}

// runKeys returns the range of a run's messages.
func runKeys(number uint64, run mailbox.Run) keyRange {
	return keyRange{messageKey(nil, number, run.First, storedSuffix), messageKey(nil, number, run.Last(), markSuffix+1)}
}

// messages visits the messages in a part of messageKeys.
func (r *Reader) messages(within keyRange, visit func(mailbox.Stored, *mailbox.Mark)) error {
	var (
		last mailbox.Stored // held back, because its mark may follow
		mark mailbox.Mark
	)
	err := r.scanRange(within, func(key, value []byte) (err error) {
		switch {
		case len(key) != messageKeyLen || seqOf(key) == 0 || key[messageKeyLen-1] > markSuffix:
			err = errMalformed
		case key[messageKeyLen-1] == storedSuffix:
			if last.Seq != 0 {
				visit(last, nil)
			}
			p := parser{rest: value}
			if last = p.stored(seqOf(key)); p.broken {
				err = errMalformed
			}
		case seqOf(key) == last.Seq: // a mark alone is what a crash left of a move
			if mark, err = parseMark(last.Seq, value); err == nil {
				visit(last, &mark)
			}
			last = mailbox.Stored{}
		}
		return err
	})
	if err == nil && last.Seq != 0 {
		visit(last, nil)
	}
	return err
}

// ledger reads the records that follow a mailbox's messages.
func (r *Reader) ledger(number uint64) (ledger Ledger, runs []mailbox.Run, err error) {
	within := keyRange{messageKeys(number).end, mailboxKey(nil, number, 0xff)}
	err = r.scanRange(within, func(key, value []byte) (err error) {
		switch key[kindAt] {
		case reservedKind:
			ledger.Reserved, err = parseNumber(value)
		case streamKind:
			if ledger.Positions == nil {
				ledger.Positions = map[string]uint64{}
			}
			ledger.Positions[string(key[kindAt+1:])], err = parseNumber(value)
		case keyedPutKind:
			var put mailbox.KeyedPut
			if put, err = parseKeyedPut(key, value); err == nil {
				ledger.KeyedPuts = append(ledger.KeyedPuts, put)
			}
		case runKind:
			var run mailbox.Run
			if run, err = parseRun(key, value); err == nil {
				runs = append(runs, run)
			}
		case rowKind:
		default:
			err = errMalformed
		}
		return err
	})
	// Their keys put a time below zero last, and the puts of one instant in the order of their idempotency keys.
	slices.SortFunc(ledger.KeyedPuts, func(a, b mailbox.KeyedPut) int { return cmp.Or(cmp.Compare(a.At, b.At), cmp.Compare(a.First, b.First)) })
	return ledger, runs, err
}
