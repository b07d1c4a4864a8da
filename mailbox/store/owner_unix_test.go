//go:build unix

package store

import (
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

func TestFilesThatRootMakesGetTheDirectorysOwner(t *testing.T) {
	service := owner{uid: 4321, gid: 4322}
	s := open(t, Options{})
	fill(t, s, 1, 5, 100)
	backup := backupOf(t, s)
	for name, command := range map[string]func(Options) error{
		"restore": func(opts Options) error { return Restore(bytes.NewReader(backup), opts) },
		"salvage": func(opts Options) error {
			_, err := Salvage(crashed(t), opts)
			return err
		},
		"check without lock files": func(opts Options) error {
			must(t, Restore(bytes.NewReader(backup), opts))
			must(t, os.Remove(filepath.Join(opts.Dir, lockFile)))
			must(t, os.Remove(filepath.Join(opts.Dir, dbDir, lockFile)))
			_, err := Check(opts)
			return err
		},
	} {
		dir := t.TempDir()
		if err := os.Chown(dir, service.uid, service.gid); err != nil {
			t.Skipf("this test needs root: %v", err)
		}
		must(t, command(Options{Dir: dir}))
		must(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
			if got, _ := ownerOf(path); got != service {
				t.Errorf("after a %s, %s belongs to %v", name, path, got)
			}
			return err
		}))
	}
}
