//go:build unix

package main

import (
	"os/exec"
	"syscall"
)

// isolate gives a job a process group of its own, which the terminal's Ctrl-C
// does not reach, and which can be killed together with the job's children.
func isolate(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
}
