//go:build unix

package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
)

// owner is the user and the group that a directory belongs to.
type owner struct{ uid, gid int }

func ownerOf(dir string) (owner, error) {
	info, err := os.Stat(dir)
	if err != nil {
		return owner{}, err
	}
	stat, _ := info.Sys().(*syscall.Stat_t)
	return owner{int(stat.Uid), int(stat.Gid)}, nil
}

// checkOwner refuses a directory whose owner could not open the files that this
// process makes in it, and could not be given them. Root can open any file, and
// often owns a mounted volume.
func checkOwner(dir string) error {
	o, err := ownerOf(dir)
	if me := os.Geteuid(); err == nil && me != 0 && o.uid != 0 && o.uid != me {
		return fmt.Errorf("it belongs to user %d, who could not open files made by user %d; run this as that user, or as root", o.uid, me)
	}
	return err
}

// giveToOwner gives the named files of a directory, and all below them, to the
// directory's owner, if this process is root's. The agent seldom runs as root.
func giveToOwner(dir string, names ...string) (err error) {
	o, err := ownerOf(dir)
	if err != nil || os.Geteuid() != 0 || o.uid == 0 {
		return err
	}
	root, err := os.OpenRoot(dir) // so that no link leads out of the directory
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, root.Close()) }()
	for _, name := range names {
		err := fs.WalkDir(root.FS(), name, func(path string, _ fs.DirEntry, err error) error {
			if err != nil {
				return err
			}
			return root.Lchown(path, o.uid, o.gid)
		})
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("cannot give the files to user %d, who owns the directory; run this as that user: %w", o.uid, err)
		}
	}
	return nil
}
