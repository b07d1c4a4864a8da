package store

import (
	"bytes"
	"fmt"

	"github.com/cockroachdb/pebble/v2"

	"github.com/lyra-mq/lyra/mailbox/store/internal/dbfile"
)

// readLogs gives the merger the logs' batches, and notes those that are missing after the
// last flushed ones. Unless sure, later batches than those may have been flushed.
func (d *damagedStore) readLogs(flushed batchNumbers, sure bool) error {
	confirmed, _, _ := d.readSyncMarker(commitSlot)
	if confirmed == 0 {
		d.note("%s is missing or unreadable, so a loss of the very last commits would not be noticed", d.path(syncMarkerFile))
	}
	logs, err := d.openLogs(flushed)
	if err != nil {
		return err
	}
	walk := logWalk{
		damagedStore: d, commits: series{flushed.commit, sure}, unsynced: series{flushed.unsynced, sure},
		lastPut: map[uint64]uint64{}, interrupted: map[uint64]bool{},
	}
	for _, log := range logs {
		if log.Number < d.firstUnflushed {
			for batch := range log.Batches() {
				d.merger.AddBatch(batch, dbfile.FromFlushedLog)
			}
			continue
		}
		for r := range log.Records(func() bool { return walk.commits.reached < confirmed }) {
			walk.add(r, log.Number)
		}
	}
	if walk.commits.lacks(confirmed) {
		walk.lose(confirmed, "at the end of the log")
	}
	return nil
}

// openLogs reads all logs, and raises firstUnflushed above each whose batches are in the
// tables, since the manifest may not have said. A log is flushed whole, so either series tells.
func (d *damagedStore) openLogs(flushed batchNumbers) (logs []dbfile.Log, err error) {
	paths, err := d.dbFiles(isLog)
	if err != nil {
		return nil, err
	}
	for _, path := range paths {
		log, err := dbfile.ReadDamagedLog(d.opts.FS, path)
		if err != nil {
			return nil, err
		}
		if offset, found := staleTail(log); found && d.format == 1 {
			log.Data = log.Data[:offset]
		}
		var last batchNumbers
		for batch := range log.Batches() {
			last = last.max(numbersOf(batch))
		}
		if last.commit != 0 && last.commit <= flushed.commit || last.unsynced != 0 && last.unsynced <= flushed.unsynced {
			d.firstUnflushed = max(d.firstUnflushed, log.Number+1)
		}
		logs = append(logs, log)
	}
	return logs, nil
}

// series is how far the commits, or the writes without a sync, have been read.
type series struct {
	reached uint64
	sure    bool // that every batch after reached belongs in the logs
}

// lacks reports whether the batches up to a number should have been read, and have not.
func (s series) lacks(number uint64) bool { return s.sure && s.reached < number }

// logWalk follows the batches through the unflushed logs, and works out what the missing commits held.
type logWalk struct {
	*damagedStore
	commits, unsynced series
	// unreadable is the bytes that have been passed over since the last commit.
	unreadable [][]byte
	// lastPut is each mailbox's last sequence number. It is interrupted if commits have been lost since.
	lastPut     map[uint64]uint64
	interrupted map[uint64]bool
}

func (w *logWalk) add(r dbfile.Record, log uint64) {
	if r.Unreadable {
		w.unreadable = append(w.unreadable, r.Data)
		return
	}
	next, where := numbersOf(r.Data), fmt.Sprintf("in or before log %06d", log)
	if next.commit > w.commits.reached {
		if w.commits.lacks(next.commit - 1) {
			w.lose(next.commit-1, where)
		}
		w.commits, w.unreadable = series{next.commit, true}, nil
	}
	if next.unsynced > w.unsynced.reached {
		if w.unsynced.lacks(next.unsynced - 1) {
			w.lostUnsynced = true
			w.note("a write to the copies of replicated mailboxes cannot be read, %s", where)
		}
		w.unsynced = series{next.unsynced, true}
	}
	for _, e := range w.merger.AddBatch(r.Data, dbfile.FromLog) {
		number, seq, ok := parseIndexKey(e.Key)
		if !ok || e.Deleted {
			continue
		}
		// Within one run of the agent, a mailbox's sequence numbers have no holes.
		if last := w.lastPut[number]; w.interrupted[number] && seq > last+1 {
			w.lostPuts[number] = append(w.lostPuts[number], seqRange{last + 1, seq - 1})
		}
		w.lastPut[number], w.interrupted[number] = seq, false
	}
}

// lose notes that the commits up to last are missing. It searches their remains for
// the keys of messages, which serve the report only: nothing in them is copied.
func (w *logWalk) lose(last uint64, where string) {
	w.lostCommits = true
	commits := fmt.Sprintf("commits %d to %d", w.commits.reached+1, last)
	if last == w.commits.reached+1 {
		commits = fmt.Sprint("commit ", last)
	}
	w.note("%s cannot be read, %s; the losses below are worked out from what is left, and may not be all", commits, where)
	for number := range w.lastPut {
		w.interrupted[number] = true
	}
	remains := bytes.Join(w.unreadable, nil)
	for i := 0; i+2+messageKeyLen <= len(remains); i++ { // a write is its kind, the key's length and the key
		kind, key := pebble.InternalKeyKind(remains[i]), remains[i+2:i+2+messageKeyLen]
		switch number, seq, ok := parseIndexKey(key); {
		case !ok || remains[i+1] != messageKeyLen:
		case kind == pebble.InternalKeyKindSet && seq > w.lastPut[number]:
			w.lostPuts[number] = append(w.lostPuts[number], seqRange{seq, seq})
		case kind == pebble.InternalKeyKindSingleDelete:
			w.lostAcks[string(key)] = true
		}
	}
}

// parseIndexKey reads the key of a message's own record.
func parseIndexKey(key []byte) (number, seq uint64, ok bool) {
	if len(key) != messageKeyLen || key[0] != mailboxPrefix || key[kindAt] != messageKind || key[messageKeyLen-1] != storedSuffix {
		return 0, 0, false
	}
	return parseUint(key[1:kindAt]), seqOf(key), true
}
