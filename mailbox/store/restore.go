package store

import (
	"archive/tar"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/lyra-mq/lyra/mailbox"
)

// Restore fills an empty data directory from a backup. If it fails, the
// directory is empty again.
//
// The agent that was backed up may have gone on to issue IDs, and the backup
// may be restored more than once. So new messages get a new tag, while the
// restored ones keep their IDs.
func Restore(backup io.Reader, opts Options) (err error) {
	s := &Store{opts: opts.withDefaults()}
	fsys := s.opts.FS
	if err := makePrivate(fsys, opts.Dir); err != nil {
		return err
	}
	names, err := fsys.List(opts.Dir)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(names, func(name string) bool { return name != lockFile && name != "lost+found" }) {
		return fmt.Errorf("data directory %s is not empty; move it away, or choose another -data-dir", opts.Dir)
	}
	if s.lock, err = lockDirectory(fsys, opts.Dir); err != nil {
		return fmt.Errorf("data directory %s: %w", opts.Dir, err)
	}
	defer func() { err = errors.Join(err, s.lock.Close()) }()

	if err = s.unpack(tar.NewReader(backup)); err == nil {
		err = s.beginEra()
	}
	if err != nil {
		return errors.Join(err, fsys.RemoveAll(s.path(dbDir)), fsys.RemoveAll(s.path(syncMarkerFile)))
	}
	return writeFormat(fsys, opts.Dir) // last: without it, a restore that was cut short does not open
}

func (s *Store) unpack(archive *tar.Reader) error {
	header, err := archive.Next()
	if err != nil || header.Name != formatFile {
		return errors.New("the file is not a Lyra backup")
	}
	format, _ := io.ReadAll(io.LimitReader(archive, 1024))
	if err := checkFormatText(format); err != nil {
		return fmt.Errorf("the backup: %w", err)
	}
	if err := s.opts.FS.MkdirAll(s.path(dbDir), dirMode); err != nil {
		return err
	}
	sum := sha256.New()
	_, _ = sum.Write(append([]byte(formatFile), format...))
	for {
		if header, err = archive.Next(); err != nil {
			return fmt.Errorf("the backup is cut short or damaged: %w", err)
		}
		if header.Name == sumFile {
			break
		}
		if dir, name := path.Split(header.Name); dir != dbDir+"/" || name == "" || name == ".." || header.Typeflag != tar.TypeReg {
			return fmt.Errorf("the backup holds %.100q, which has no place in it", header.Name)
		}
		_, _ = io.WriteString(sum, header.Name)
		if err := writeFile(s.opts.FS, s.path(header.Name), io.TeeReader(archive, sum)); errors.Is(err, io.ErrUnexpectedEOF) {
			return errors.New("the backup is cut short")
		} else if err != nil {
			return err
		}
	}
	if text, _ := io.ReadAll(io.LimitReader(archive, 1024)); string(text) != fmt.Sprintf("%x\n", sum.Sum(nil)) {
		return errors.New("the backup is damaged: its checksum does not match")
	}
	return syncDir(s.opts.FS, s.path(dbDir))
}

// beginEra gives a new tag to every sequence number that no mailbox has reached.
func (s *Store) beginEra() (err error) {
	if s.syncMarker, err = s.opts.FS.OpenReadWrite(s.path(syncMarkerFile), vfs.WriteCategoryUnspecified); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.syncMarker.Sync(), s.syncMarker.Close()) }()
	opts := s.pebbleOptions()
	opts.ErrorIfNotExists = true
	if s.db, err = pebble.Open(s.path(dbDir), opts); err != nil {
		return describe(err)
	}
	defer func() { err = errors.Join(err, s.db.Close()) }()
	if err := s.loadAgent(); err != nil {
		return err
	}
	reader := s.NewReader()
	defer reader.Close()
	defined, _, err := reader.Mailboxes()
	if err != nil {
		return err
	}
	first := s.FirstSeq()
	for _, d := range defined {
		ledger, err := reader.Load(d.Number, func(mailbox.Stored, *mailbox.Mark) {})
		if err != nil {
			return err
		}
		first = max(first, ledger.Reserved)
	}
	s.agent.Eras = append(s.agent.Eras, newEra(first))
	return s.commitAgent()
}

// commitAgent is a commit like any other, so the sync marker covers it. It leaves the clocks as they were.
func (s *Store) commitAgent() error {
	last, err := get(s.db, commitKey, parseCommit)
	if err != nil {
		return err
	}
	last.number++
	b := s.NewBatch()
	defer b.release()
	b.set([]byte(agentKey), marshal(s.agent), nil)
	b.set([]byte(commitKey), last.append(nil), nil)
	if err := s.db.Apply(b.writes, pebble.Sync); err != nil {
		return err
	}
	return s.writeSyncMarker(commitSlot, last.number, 0)
}
