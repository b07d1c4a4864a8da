//go:build !unix

package store

import "os"

// lockShared has nothing to do outside Unix, where a locked file cannot be opened.
func lockShared(*os.File) error { return nil }
