//go:build unix && !linux

package job

import "os"

func executable() (string, error) { return os.Executable() }

func anonymousFile() (*os.File, error) { return unlinkedTempFile() }

// Only Linux has the means for the three functions below. Elsewhere a
// supervisor reaches its job's process group, and only while it is alive itself.

func adoptOrphans() {}

func children() []int { return nil }

func killGroupOnExit(int) (release func()) { return func() {} }
