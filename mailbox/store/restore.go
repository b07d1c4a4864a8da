package store

import (
	"archive/tar"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// restoreKey is the record that holds what Store.Restores returns.
const restoreKey = "yr"

// Restore fills an empty data directory from a backup, of this format or an older
// one. If it fails, the directory is empty again. Run by root, it gives the files
// to the directory's owner.
//
// The restored messages keep their IDs. New ones get a new tag, as after any start.
func Restore(backup io.Reader, opts Options) error {
	s := &Store{opts: opts.withDefaults()}
	return s.fillDirectory(func() error {
		if err := s.unpack(tar.NewReader(backup)); err != nil {
			return err
		}
		if desc, err := pebble.Peek(s.path(dbDir), s.opts.FS); err != nil || !desc.Exists {
			return cmp.Or(err, errNoDatabase)
		}
		if s.format == 1 {
			if err := s.eraseStaleTails(); err != nil {
				return err
			}
		}
		s.format = formatVersion
		return s.openWritable()
	})
}

// fillDirectory is what a restore and a salvage have in common. It locks an empty
// directory, has fill make a database in it and leave that open, and makes the result
// a data directory. If it fails, the directory is empty again.
func (s *Store) fillDirectory(fill func() error) (err error) {
	fsys, dir := s.opts.FS, s.opts.Dir
	if err := s.lockEmptyDirectory(); err != nil {
		return fmt.Errorf("data directory %s: %w", dir, err)
	}
	made := []string{formatFile, formatFile + ".tmp", syncMarkerFile, dbDir}
	defer func() {
		for i := 0; err != nil && i < len(made); i++ {
			err = errors.Join(err, fsys.RemoveAll(s.path(made[i])))
		}
		err = errors.Join(err, s.lock.Close())
	}()
	if err := s.giveToOwner(lockFile); err != nil {
		return err
	}
	if err = fill(); err == nil {
		b := s.NewBatch()
		b.set([]byte(restoreKey), []byte(randomText()), nil)
		_, err = s.commitDirectly(b)
	}
	if err := errors.Join(err, s.closeDatabase()); err != nil {
		return err
	}
	// FORMAT comes last: without it, a directory that was only partly filled does not open.
	if err := writeFormat(fsys, dir); err != nil {
		return err
	}
	return s.giveToOwner(made...)
}

func (s *Store) lockEmptyDirectory() error {
	fsys, dir := s.opts.FS, s.opts.Dir
	if err := makePrivate(fsys, dir); err != nil {
		return err
	}
	names, err := fsys.List(dir)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(names, func(name string) bool { return name != lockFile && name != "lost+found" }) {
		return errors.New("it is not empty; move it away, or choose another -data-dir")
	}
	if fsys == vfs.Default {
		if err := checkOwner(dir); err != nil {
			return err
		}
	}
	s.lock, err = lockDirectory(fsys, dir)
	return err
}

func (s *Store) giveToOwner(names ...string) error {
	if s.opts.FS != vfs.Default {
		return nil
	}
	return giveToOwner(s.opts.Dir, names...)
}

func (s *Store) unpack(archive *tar.Reader) error {
	header, err := archive.Next()
	if err != nil || header.Name != formatFile {
		return errors.New("the file is not a Lyra backup")
	}
	format, _ := io.ReadAll(io.LimitReader(archive, 1024))
	if s.format, err = parseFormat(format); err != nil {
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
