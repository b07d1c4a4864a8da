package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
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

	dirMode = 0o700
)

// The FORMAT file holds formatText with the number of the directory's format.
const (
	formatVersion = 1
	formatText    = "lyra data format %d\n"
)

// claimDirectory locks a data directory, and makes it one if it is not yet.
func claimDirectory(fsys vfs.FS, dir string) (io.Closer, error) {
	// Before the lock, which would leave a file in a directory that is not ours.
	formatted, err := checkFormat(fsys, dir)
	if err != nil {
		return nil, err
	}
	if err := makePrivate(fsys, dir); err != nil {
		return nil, err
	}
	lock, err := lockDirectory(fsys, dir)
	if err != nil || formatted {
		return lock, err
	}
	if err := writeFormat(fsys, dir); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return lock, fsys.MkdirAll(fsys.PathJoin(dir, dbDir), dirMode)
}

func lockDirectory(fsys vfs.FS, dir string) (io.Closer, error) {
	lock, err := fsys.Lock(fsys.PathJoin(dir, lockFile))
	if _, cannotOpen := errors.AsType[*fs.PathError](err); err != nil && !cannotOpen {
		return nil, errors.New("it is locked by another lyrad; stop that one, or choose another -data-dir")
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

// checkFormat reports whether dir is a data directory that this program can read.
func checkFormat(fsys vfs.FS, dir string) (formatted bool, err error) {
	text, err := readSmall(fsys, fsys.PathJoin(dir, formatFile))
	if errors.Is(err, fs.ErrNotExist) {
		if _, err := fsys.Stat(fsys.PathJoin(dir, dbDir)); err == nil {
			return false, fmt.Errorf("it has %s/ but no %s file, so it is not Lyra's or it is damaged", dbDir, formatFile)
		}
		return false, nil
	} else if err != nil {
		return false, err
	}
	return true, checkFormatText(text)
}

func checkFormatText(text []byte) error {
	var version int
	if _, err := fmt.Sscanf(string(text), formatText, &version); err != nil || version < 1 {
		return damaged("%s holds %.40q", formatFile, text)
	}
	if version > formatVersion {
		return fmt.Errorf("it has format %d, and this lyrad reads up to format %d; use a newer lyrad", version, formatVersion)
	}
	return nil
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
