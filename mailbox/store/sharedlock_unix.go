//go:build unix

package store

import (
	"errors"
	"os"
	"syscall"
)

// lockShared keeps an agent from taking the lock on a file that is open for
// reading, and fails if one has it. The lock lasts until the file is closed.
func lockShared(f *os.File) error {
	err := syscall.FcntlFlock(f.Fd(), syscall.F_SETLK, &syscall.Flock_t{Type: syscall.F_RDLCK})
	if errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.EACCES) {
		return errLocked
	}
	return err
}
