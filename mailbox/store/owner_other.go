//go:build !unix

package store

// Outside Unix, new files inherit their access rights from the directory.

func checkOwner(string) error { return nil }

func giveToOwner(string, ...string) error { return nil }
