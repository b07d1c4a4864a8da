package store

import (
	"bytes"
	"errors"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/wal"

	"github.com/lyra-mq/lyra/mailbox/store/internal/dbfile"
)

// batchNumbers is a number from each of the two series of batches: the commits, and
// those written without a sync.
type batchNumbers struct{ commit, unsynced uint64 }

func (n batchNumbers) max(other batchNumbers) batchNumbers {
	return batchNumbers{max(n.commit, other.commit), max(n.unsynced, other.unsynced)}
}

// verifyCommits checks that a database, opened read-only, has every commit up to
// confirmed, and no gap in either series. Its last commit alone does not show that: Pebble
// goes on to the next log if one is missing, or if a flipped bit looks like its end.
func (s *Store) verifyCommits(db *pebble.DB, confirmed uint64) error {
	reached, err := lastFlushed(db)
	if err != nil {
		return err
	}
	return s.followLogs(reached, confirmed)
}

// followLogs is the part of verifyCommits that reads the logs. reached is what the tables hold.
func (s *Store) followLogs(reached batchNumbers, confirmed uint64) error {
	logs, err := wal.Scan(wal.Dir{FS: logFS{s.opts.FS, s}, Dirname: s.path(dbDir)})
	for i := 0; err == nil && i < len(logs); i++ {
		reached, err = followLog(logs[i], reached)
	}
	if err == nil && reached.commit < confirmed {
		err = damaged("the log ends at commit %d, but commit %d was confirmed", reached.commit, confirmed)
	}
	return err
}

// lastFlushed returns the numbers of the last batches that are in a table.
func lastFlushed(db *pebble.DB) (last batchNumbers, err error) {
	iter, _ := db.NewIter(&pebble.IterOptions{OnlyReadGuaranteedDurable: true})
	reader := Reader{iter: iter}
	defer reader.Close()
	for _, key := range []string{unsyncedKey, commitKey} {
		if err := reader.scan([]byte(key), last.read); err != nil {
			return last, err
		}
	}
	return last, nil
}

// read takes the number from a record, if it holds one.
func (n *batchNumbers) read(key, value []byte) (err error) {
	switch string(key) {
	case commitKey:
		var commit commitRecord
		commit, err = parseCommit(value)
		n.commit = commit.number
	case unsyncedKey:
		n.unsynced, err = parseNumber(value)
	}
	return err
}

// followLog returns the last numbers of a log, or an error if a batch is missing before them.
// It passes over batches that have been reached, because flushed logs stay for a while.
func followLog(log wal.LogicalLog, reached batchNumbers) (_ batchNumbers, err error) {
	records := log.OpenForRead()
	defer func() { err = errors.Join(err, records.Close()) }()
	for batch := new(bytes.Buffer); ; batch.Reset() {
		record, _, err := records.NextRecord()
		if err == nil {
			_, err = batch.ReadFrom(record)
		}
		if err != nil { // whatever ends a log too soon shows as batches that are missing
			return reached, nil
		}
		next := numbersOf(batch.Bytes())
		switch {
		case next.commit > reached.commit+1:
			return reached, damaged("commits %d to %d are missing before log %s", reached.commit+1, next.commit-1, log.Num)
		case next.unsynced > reached.unsynced+1:
			return reached, damaged("writes to the copies of replicated mailboxes are missing before log %s", log.Num)
		}
		reached = reached.max(next)
	}
}

// numbersOf returns the number of a batch in its series, and 0 for the other.
func numbersOf(batch []byte) (n batchNumbers) {
	for w, err := range dbfile.Writes(batch) {
		if err == nil && w.Kind == pebble.InternalKeyKindSet {
			_ = n.read(w.Key, w.Value) // A malformed number reads as 0, and so shows as a gap.
		}
	}
	return n
}

// commitOf returns the number of the commit that a batch is, or 0 if it has none.
func commitOf(batch []byte) uint64 { return numbersOf(batch).commit }
