package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
)

// createFile makes a file with mode 0600 that is complete and synced, or else
// leaves nothing. It replaces no file.
func createFile(path string, fill func(io.Writer) error) error {
	if err := checkAbsent(path); err != nil {
		return err
	}
	dir := filepath.Dir(path)
	temp, err := os.CreateTemp(dir, ".lyra-*.partial")
	if err != nil {
		return fmt.Errorf("cannot create %s: %w", path, cmp.Or(errors.Unwrap(err), err))
	}
	defer func() { _ = os.Remove(temp.Name()) }()
	if err = fill(temp); err == nil {
		err = temp.Sync()
	}
	if err = cmp.Or(err, temp.Close()); err != nil {
		return err
	}
	if err := renameNoReplace(temp.Name(), path); err != nil {
		return err
	}
	if err = syncDirectory(dir); err != nil {
		_ = os.Remove(path)
	}
	return err
}

func checkAbsent(path string) error {
	_, err := os.Lstat(path)
	switch {
	case path == "":
		return errors.New("the file's name is empty")
	case err == nil:
		return fmt.Errorf("%s exists; move it away or choose another name", path)
	case errors.Is(err, fs.ErrNotExist):
		return nil
	}
	return err
}

// renameNoReplace renames a file, and fails if the new name exists. It prefers a
// hard link, which checks that atomically, but not every file system has links.
func renameNoReplace(from, to string) error {
	if os.Link(from, to) == nil {
		_ = os.Remove(from)
		return nil
	}
	if err := checkAbsent(to); err != nil {
		return err
	}
	return os.Rename(from, to)
}

func syncDirectory(path string) error {
	if runtime.GOOS == "windows" { // Windows cannot sync a directory.
		return nil
	}
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return cmp.Or(dir.Sync(), dir.Close())
}
