package store

import (
	"archive/tar"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"path"

	"github.com/cockroachdb/pebble/v2"

	"github.com/lyra-mq/lyra/mailbox"
)

// A backup is a tar file: FORMAT, the files of db/, and last sumFile, which is
// the SHA-256 of each earlier file's name and contents, in order.
const sumFile = "SHA256"

// Backup is a consistent copy of the store. It pins the store's files until Close.
type Backup struct {
	store *Store
	files []*tar.Header
}

// Backup takes a copy that holds everything confirmed so far. The copy shares
// the store's tables by hard links, so it is quick and takes little room.
func (s *Store) Backup() (*Backup, error) {
	if !s.backingUp.TryLock() {
		return nil, mailbox.ErrInUse.With("another backup is being taken")
	}
	b := &Backup{store: s}
	if err := b.checkpoint(); err != nil {
		return nil, errors.Join(err, b.Close())
	}
	return b, nil
}

func (b *Backup) checkpoint() error {
	s, fsys := b.store, b.store.opts.FS
	copied := &Store{opts: Options{Dir: s.path(checkpointDir), FS: fsys, Log: s.opts.Log}}
	confirmed := s.committer.number.Load()
	s.ingesting.Lock()
	err := s.db.Checkpoint(copied.path(dbDir), pebble.WithFlushedWAL())
	s.ingesting.Unlock()
	if err != nil {
		return err
	}
	names, err := fsys.List(copied.path(dbDir))
	if err != nil {
		return err
	}
	if err := s.verifyCopy(copied, confirmed); err != nil {
		return err
	}
	for i, name := range append([]string{formatFile}, names...) {
		if i > 0 {
			name = path.Join(dbDir, name)
		}
		info, err := fsys.Stat(b.source(name))
		if err != nil {
			return err
		}
		b.files = append(b.files, &tar.Header{Name: name, Size: info.Size(), Mode: 0o600, Format: tar.FormatGNU})
	}
	return nil
}

// verifyCopy checks that a checkpoint has every confirmed commit. A running
// agent never reads its logs, and the checksum would vouch for their damage.
func (s *Store) verifyCopy(copied *Store, confirmed uint64) error {
	db, err := copied.openReadOnly() // This replays the logs, and reads no table.
	if err != nil {
		return s.replaceLogIfDamaged(err)
	}
	flushed, err := lastFlushed(db)
	if err = errors.Join(err, db.Close()); errors.Is(err, ErrDamaged) {
		s.opts.Log.Error("a backup found damage in a table; stop the agent, and run lyrad -check", "damage", err)
		return fmt.Errorf("a table is %w; stop the agent, and run lyrad -check", err)
	} else if err != nil {
		return err
	}
	return s.replaceLogIfDamaged(copied.followLogs(flushed, confirmed))
}

// ingest adds tables to the database, but not during a checkpoint. That lists the
// tables first and copies the log later, so it would have the writes that follow
// the new tables, without the tables.
func (s *Store) ingest(paths []string) error {
	s.ingesting.Lock()
	defer s.ingesting.Unlock()
	return s.db.Ingest(context.Background(), paths)
}

// replaceLogIfDamaged takes the outcome of reading the logs. After damage it writes what they hold to
// tables, while memory still has it. To exit, as for other damage, would throw the only good copy away.
func (s *Store) replaceLogIfDamaged(outcome error) error {
	if !errors.Is(outcome, ErrDamaged) {
		return outcome
	}
	if err := s.db.Flush(); err != nil {
		s.Fail(err)
		return errFailed
	}
	s.opts.Log.Error("a backup found damage in the log, which has been replaced from memory; check the disk", "damage", outcome)
	return fmt.Errorf("%w; the log has been replaced from memory, so back up again, and check the disk", outcome)
}

func (b *Backup) source(name string) string {
	if name == formatFile {
		return b.store.path(name)
	}
	return b.store.opts.FS.PathJoin(b.store.path(checkpointDir), name)
}

// Size is the number of bytes that Write writes.
func (b *Backup) Size() int64 {
	const block = 512
	size := int64(4 * block) // sumFile's header and contents, and the two blocks that end a tar file
	for _, f := range b.files {
		size += block + (f.Size+block-1)/block*block
	}
	return size
}

// Write writes the copy in the form that Restore reads.
func (b *Backup) Write(w io.Writer) error {
	archive, sum := tar.NewWriter(w), sha256.New()
	for _, header := range b.files {
		if err := archive.WriteHeader(header); err != nil {
			return err
		}
		f, err := b.store.opts.FS.Open(b.source(header.Name))
		if err != nil {
			return err
		}
		_, _ = io.WriteString(sum, header.Name)
		_, err = io.CopyN(io.MultiWriter(archive, sum), f, header.Size)
		if err := errors.Join(err, f.Close()); err != nil {
			return err
		}
	}
	text := fmt.Appendf(nil, "%x\n", sum.Sum(nil))
	if err := archive.WriteHeader(&tar.Header{Name: sumFile, Size: int64(len(text)), Mode: 0o600, Format: tar.FormatGNU}); err != nil {
		return err
	}
	_, err := archive.Write(text)
	return errors.Join(err, archive.Close())
}

// Close deletes the copy.
func (b *Backup) Close() error {
	defer b.store.backingUp.Unlock()
	return b.store.opts.FS.RemoveAll(b.store.path(checkpointDir))
}
