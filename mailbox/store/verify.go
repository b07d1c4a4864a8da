package store

import (
	"bytes"
	"errors"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"
	"github.com/cockroachdb/pebble/v2/wal"
)

// verifyCommits checks that a database, opened read-only, has every commit up to
// confirmed, and no gap. Its last commit alone does not show that: Pebble goes
// on to the next log if one is missing, or if a flipped bit looks like its end.
func (s *Store) verifyCommits(db *pebble.DB, confirmed uint64) error {
	reached, err := lastFlushed(db)
	if err != nil {
		return err
	}
	logs, err := wal.Scan(wal.Dir{FS: logFS{s.opts.FS, s}, Dirname: s.path(dbDir)})
	for i := 0; err == nil && i < len(logs); i++ {
		reached, err = followLog(logs[i], reached)
	}
	if err == nil && reached < confirmed {
		err = damaged("the log ends at commit %d, but commit %d was confirmed", reached, confirmed)
	}
	return err
}

// lastFlushed is the number of the last commit that is in a table.
func lastFlushed(db *pebble.DB) (uint64, error) {
	iter, _ := db.NewIter(&pebble.IterOptions{OnlyReadGuaranteedDurable: true})
	reader := Reader{iter: iter}
	defer reader.Close()
	var last commitRecord
	err := reader.scan([]byte(commitKey), func(_, value []byte) (err error) {
		last, err = parseCommit(value)
		return err
	})
	return last.number, err
}

// followLog returns the last commit of a log, or an error if one is missing before it.
// It passes over commits that have been reached, because flushed logs stay for a while.
func followLog(log wal.LogicalLog, reached uint64) (_ uint64, err error) {
	records := log.OpenForRead()
	defer func() { err = errors.Join(err, records.Close()) }()
	for batch := new(bytes.Buffer); ; batch.Reset() {
		record, _, err := records.NextRecord()
		if err == nil {
			_, err = batch.ReadFrom(record)
		}
		if err != nil { // whatever ends a log too soon shows as commits that are missing
			return reached, nil
		}
		if number := commitOf(batch.Bytes()); number > reached+1 {
			return reached, damaged("commits %d to %d are missing before log %s", reached+1, number-1, log.Num)
		} else if number > reached {
			reached = number
		}
	}
}

// commitOf returns the number of the commit that a batch is, or 0 if it has none.
func commitOf(batch []byte) uint64 {
	for writes := batchrepr.Read(batch); ; {
		kind, key, value, ok, _ := writes.Next()
		if !ok {
			return 0
		}
		if kind == pebble.InternalKeyKindSet && string(key) == commitKey {
			last, _ := parseCommit(value)
			return last.number
		}
	}
}
