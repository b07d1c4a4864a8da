package store

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	formatFile     = "FORMAT"
	lockFile       = "LOCK"
	syncMarkerFile = "SYNCED"
	dbDir          = "db"
	// checkpointDir is there while a backup is being sent.
	checkpointDir = "checkpoint.tmp"
	// snapshotDir holds the tables of a replica's snapshot until they are ingested.
	snapshotDir = "snapshot.tmp"

	dirMode = 0o700
)

// The FORMAT file holds formatText with the number of the directory's format.
const (
	formatVersion = 2
	formatText    = "lyra data format %d\n"
)

// claimDirectory locks a data directory, makes it one if it is not yet, and returns its format.
func claimDirectory(fsys vfs.FS, dir string) (lock io.Closer, format int, err error) {
	// This comes before the lock, which would leave a file in a directory that is not ours.
	if _, err := readFormat(fsys, dir); err != nil {
		return nil, 0, err
	}
	if err := makePrivate(fsys, dir); err != nil {
		return nil, 0, err
	}
	if lock, err = lockDirectory(fsys, dir); err != nil {
		return nil, 0, err
	}
	// Another process may have changed the format until the lock was taken.
	if format, err = readFormat(fsys, dir); err != nil || format != 0 {
		return lock, format, err
	}
	if err := writeFormat(fsys, dir); err != nil {
		return lock, 0, err
	}
	return lock, formatVersion, fsys.MkdirAll(fsys.PathJoin(dir, dbDir), dirMode)
}

var errLocked = errors.New("it is locked by another lyrad; stop that one, or choose another -data-dir")

func lockDirectory(fsys vfs.FS, dir string) (io.Closer, error) {
	lock, err := fsys.Lock(fsys.PathJoin(dir, lockFile))
	if _, cannotOpen := errors.AsType[*fs.PathError](err); err != nil && !cannotOpen {
		return nil, errLocked
	}
	return lock, err
}

// makePrivate makes a directory that only its owner can enter. One that holds anything
// keeps its mode, because it may be shared; db/ is private in any case.
func makePrivate(fsys vfs.FS, dir string) error {
	if err := fsys.MkdirAll(dir, dirMode); err != nil {
		return err
	}
	names, err := fsys.List(dir)
	if err != nil || len(names) > 0 || fsys != vfs.Default {
		return err
	}
	if err := os.Chmod(dir, dirMode); !errors.Is(err, fs.ErrPermission) { // a mounted volume may be another's
		return err
	}
	return nil
}

// readFormat returns the format of a data directory, or 0 if dir is not one yet.
// A format that this program cannot read is an error.
func readFormat(fsys vfs.FS, dir string) (format int, err error) {
	text, err := readSmall(fsys, fsys.PathJoin(dir, formatFile))
	if errors.Is(err, fs.ErrNotExist) {
		if _, err := fsys.Stat(fsys.PathJoin(dir, dbDir)); err == nil {
			return 0, errNoFormat
		}
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	return parseFormat(text)
}

var errNoFormat = fmt.Errorf("it has %s/ but no %s file, so it is not Lyra's or it is damaged", dbDir, formatFile)

func parseFormat(text []byte) (format int, err error) {
	if _, err := fmt.Sscanf(string(text), formatText, &format); err != nil || format < 1 {
		return 0, damaged("%s holds %.40q", formatFile, text)
	}
	if format > formatVersion {
		return 0, fmt.Errorf("it has format %d, and this lyrad reads up to format %d; use a newer lyrad", format, formatVersion)
	}
	return format, nil
}

// dbFiles returns the paths of the database's files whose names match, by ascending file number.
func (s *Store) dbFiles(match func(name string) bool) (paths []string, err error) {
	names, err := s.opts.FS.List(s.path(dbDir))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	slices.SortFunc(names, func(a, b string) int { return cmp.Or(len(a)-len(b), strings.Compare(a, b)) })
	for _, name := range names {
		if match(name) {
			paths = append(paths, s.opts.FS.PathJoin(s.path(dbDir), name))
		}
	}
	return paths, err
}

func readSmall(fsys vfs.FS, path string) ([]byte, error) {
	f, err := fsys.Open(path)
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(io.LimitReader(f, 1024))
	return data, errors.Join(err, f.Close())
}

func writeFile(fsys vfs.FS, path string, contents io.Reader) error {
	f, err := fsys.Create(path, vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	_, err = io.Copy(f, contents)
	return errors.Join(err, f.Sync(), f.Close())
}

func writeFormat(fsys vfs.FS, dir string) error {
	path := fsys.PathJoin(dir, formatFile)
	if err := writeFile(fsys, path+".tmp", strings.NewReader(fmt.Sprintf(formatText, formatVersion))); err != nil {
		return err
	}
	if err := fsys.Rename(path+".tmp", path); err != nil {
		return err
	}
	if err := syncDir(fsys, dir); err != nil {
		return err
	}
	// Any of the directories above may be new too.
	for parent := fsys.PathDir(dir); parent != dir; dir, parent = parent, fsys.PathDir(parent) {
		if syncDir(fsys, parent) != nil {
			break // one that we may not open was not made by us
		}
	}
	return nil
}

func syncDir(fsys vfs.FS, dir string) error {
	d, err := fsys.OpenDir(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}
