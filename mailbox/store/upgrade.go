package store

import (
	"errors"
	"io"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/store/internal/dbfile"
)

// upgrade takes a directory of format 1 to the current format. That only adds kinds
// of records, so nothing stored is rewritten. A power cut leaves a sound directory
// of one format or the other, because FORMAT is replaced last and in one step, and
// no new record is written before that.
func (s *Store) upgrade() error {
	if err := s.verifyIndex(); err != nil {
		return err
	}
	if err := s.eraseStaleTails(); err != nil {
		return err
	}
	if err := writeFormat(s.opts.FS, s.opts.Dir); err != nil {
		return err
	}
	s.opts.Log.Info("upgraded the data directory; an older lyrad can no longer open it",
		"data", s.opts.Dir, "from_format", s.format, "to_format", formatVersion)
	s.format = formatVersion
	return nil
}

// verifyIndex reads all that an agent reads as it starts, and writes nothing. A
// directory that the agent would refuse thus keeps the format that it has.
func (s *Store) verifyIndex() (err error) {
	db, err := s.openReadOnly()
	if errors.Is(err, errNoDatabase) {
		return nil // the first start was cut short; verifyLogs has seen that nothing was confirmed
	} else if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	_, agentErr := get(db, agentKey, parseAgent)
	_, numberErr := get(db, lastNumberKey, parseNumber)
	_, commitErr := get(db, commitKey, parseCommit)
	if err := errors.Join(agentErr, numberErr, commitErr); err != nil {
		return err
	}
	reader := newReader(db)
	defer reader.Close()
	defined, _, err := reader.Mailboxes()
	if err != nil {
		return err
	}
	for _, d := range defined {
		if d.Settings.Dedup { // its bodies are read too
			_, err = checkMessages(db, d.Number)
		} else {
			_, err = reader.Load(d.Number, func(mailbox.Stored, *mailbox.Mark) {})
		}
		if err != nil {
			return err
		}
	}
	return reader.scan([]byte{tablePrefix}, func(_, _ []byte) error { return nil })
}

// eraseStaleTails makes the logs of format 1 safe to replay. That format reused log
// files as they were, so after a crash the last record may be followed by old message
// bodies that pass for records. One header of zeros ends the log before them.
func (s *Store) eraseStaleTails() error {
	paths, err := s.dbFiles(isLog)
	if err != nil {
		return err
	}
	for _, path := range paths {
		log, err := readLog(s.opts.FS, path)
		if err != nil {
			return err
		}
		offset, found := staleTail(log)
		if !found {
			continue
		}
		f, err := s.opts.FS.OpenReadWrite(path, vfs.WriteCategoryUnspecified)
		if err != nil {
			return err
		}
		_, err = f.WriteAt(zeros[:dbfile.MinHeaderLen], int64(offset))
		if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
			return err
		}
	}
	return nil
}

// staleTail returns the offset at which a log of format 1 goes on with bytes of an
// older file that pass for a record. In that format, every batch after a
// directory's first is a commit, with the next number.
func staleTail(log dbfile.Log) (offset int, found bool) {
	var last uint64
	return log.StaleTail(func(batch []byte) bool {
		previous := last
		last = commitOf(batch)
		return previous == 0 || last == previous+1
	})
}

func readLog(fsys vfs.FS, path string) (dbfile.Log, error) {
	f, err := fsys.Open(path)
	if err != nil {
		return dbfile.Log{}, err
	}
	data, err := io.ReadAll(f)
	return dbfile.Log{Number: dbfile.Number(path), Data: data}, errors.Join(err, f.Close())
}
