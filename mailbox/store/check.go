package store

import (
	"errors"
	"fmt"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/lyra-mq/lyra/mailbox"
)

// Report is what Check found.
type Report struct {
	Mailboxes, Messages int
	// Damage has a line for each thing that is wrong.
	Damage []string
}

var errNotDataDirectory = errors.New("it is not a Lyra data directory")

// Check reads every record of a data directory that is not in use, and changes
// none. An error means that it could not look; damage is in the Report.
func Check(opts Options) (report Report, err error) {
	var mu sync.Mutex // Pebble may report from a goroutine of its own
	note := func(format string, args ...any) {
		mu.Lock()
		defer mu.Unlock()
		report.Damage = append(report.Damage, fmt.Sprintf(format, args...))
	}
	opts.Failed = func(err error) { note("%v", err) }
	s := &Store{opts: opts.withDefaults()}
	defer func() { err = errors.Join(err, s.closeFiles()) }()

	s.format, err = readFormat(s.opts.FS, opts.Dir)
	if err == nil && s.format == 0 {
		err = errNotDataDirectory
	}
	if err == nil {
		s.lock, err = lockDirectory(s.opts.FS, opts.Dir)
		// Locking makes the lock files if they are missing, and the agent must be able to open them.
		defer func() { _ = s.giveToOwner(lockFile, dbDir+"/"+lockFile) }()
	}
	if err != nil && !errors.Is(err, ErrDamaged) {
		return report, fmt.Errorf("data directory %s: %w", opts.Dir, err)
	}
	if err == nil {
		s.db, err = s.openReadOnly()
	}
	if err != nil {
		note("%v", err)
		return report, nil
	}
	for _, err := range []error{s.verifyConfirmed(s.db), s.checkRecords(&report, note), describe(s.db.CheckLevels(nil))} {
		if err != nil {
			note("%v", err)
		}
	}
	return report, nil
}

func (s *Store) checkRecords(report *Report, note func(string, ...any)) error {
	agent, err := get(s.db, agentKey, parseAgent)
	if err != nil {
		return err
	}
	reader := s.NewReader()
	defer reader.Close()
	if _, err := reader.eras(agent); err != nil {
		note("%v", err)
	}
	defined, _, err := reader.Mailboxes()
	for _, d := range defined {
		n, err := s.checkMailbox(d.Number)
		if err != nil {
			note("mailbox %q, after %d good messages: %v", d.Name, n, err)
		}
		report.Mailboxes++
		report.Messages += n
	}
	return err
}

func (s *Store) checkMailbox(number uint64) (good int, first error) {
	return checkMessages(s.db, number)
}

// checkMessages reads a mailbox's messages up to the first that is damaged.
func checkMessages(db *pebble.DB, number uint64) (good int, first error) {
	index, contents := newReader(db), newReader(db)
	defer index.Close()
	defer contents.Close()
	_, err := index.Load(number, func(stored mailbox.Stored, _ *mailbox.Mark) {
		if first != nil {
			return
		}
		if _, _, first = contents.Message(number, stored.Seq); first == nil {
			good++
		}
	})
	if first == nil {
		first = err
	}
	return good, first
}
