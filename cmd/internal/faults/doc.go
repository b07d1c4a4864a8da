// Package faults holds the tests that run a cluster of real agents under load while
// processes, links and disks fail, and then check the recorded history. They need
// Linux namespaces, and are apart from cmd/lyrad's tests because they take minutes.
package faults
