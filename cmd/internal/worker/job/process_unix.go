//go:build unix

package job

import (
	"fmt"
	"os"
	"syscall"
	"time"
)

// start starts a process as the leader of a new process group.
func start(c Command, stdin *os.File) (pid int, err error) {
	pid, err = syscall.ForkExec(c.Path, c.Args, &syscall.ProcAttr{
		Env:   c.Env,
		Files: []uintptr{stdin.Fd(), uintptr(syscall.Stdout), uintptr(syscall.Stderr)},
		Sys:   &syscall.SysProcAttr{Setpgid: true},
	})
	if err != nil {
		return 0, fmt.Errorf("%s: %w", c.Path, err)
	}
	return pid, nil
}

const (
	// killTimeout bounds the wait for processes that SIGKILL does not end, such as another user's.
	killTimeout = 5 * time.Second
	// killInterval and backgroundInterval are how often to look for processes whose end sends no SIGCHLD.
	killInterval       = 20 * time.Millisecond
	backgroundInterval = time.Second
)

// processTree is a job's first process and all that descend from it.
type processTree struct {
	pid   int
	exits <-chan os.Signal
	// release undoes killGroupOnExit.
	release func()

	// status is the first process's, and nil until that has ended.
	status *syscall.WaitStatus
	// groupGone is set once the process group is empty, after which its number may become another's.
	groupGone bool
}

// wait waits for the first process to end. The rest are killed unless it
// succeeded, so that they do not run beside the message's next delivery.
func (t *processTree) wait(stop <-chan struct{}) result {
	for t.alive() && t.status == nil {
		select {
		case <-t.exits:
		case <-stop:
			t.kill()
			return result{Failure: t.failure()}
		}
	}
	if t.failure() != "" {
		t.kill()
	}
	return result{Failure: t.failure(), Idle: !t.alive()}
}

// waitForBackground waits for the processes that a job has left, and kills them at a stop.
func (t *processTree) waitForBackground(stop <-chan struct{}) {
	for t.alive() {
		select {
		case <-t.exits:
		case <-time.After(backgroundInterval):
		case <-stop:
			t.kill()
			return
		}
	}
}

// kill kills the job's process group, and the processes that have left it. Each
// of those becomes the supervisor's child once its parent is dead, so killing
// children until there are none reaches all.
func (t *processTree) kill() {
	for deadline := time.Now().Add(killTimeout); t.alive() && time.Now().Before(deadline); {
		if !t.groupGone {
			_ = syscall.Kill(-t.pid, syscall.SIGKILL)
		}
		if t.status == nil {
			_ = syscall.Kill(t.pid, syscall.SIGKILL)
		}
		for _, child := range children() {
			_ = syscall.Kill(child, syscall.SIGKILL)
		}
		select {
		case <-t.exits:
		case <-time.After(killInterval):
		}
	}
}

// alive reaps the processes that have ended, and reports whether any is left.
func (t *processTree) alive() bool {
	hasChildren := reap(func(pid int, status syscall.WaitStatus) {
		if pid == t.pid && t.status == nil {
			t.status = &status
		}
	})
	t.groupGone = t.groupGone || syscall.Kill(-t.pid, 0) != nil
	return hasChildren || !t.groupGone
}

func (t *processTree) failure() Failure {
	switch {
	case t.status == nil:
		return "the job could not be killed"
	case t.status.Signaled():
		return Failure("signal: " + t.status.Signal().String())
	case t.status.ExitStatus() != 0:
		return Failure(fmt.Sprint("exit status ", t.status.ExitStatus()))
	}
	return ""
}

// reap collects every child that has ended, and reports whether others still run.
func reap(ended func(pid int, status syscall.WaitStatus)) bool {
	for {
		var status syscall.WaitStatus
		pid, err := syscall.Wait4(-1, &status, syscall.WNOHANG, nil)
		if pid <= 0 { // A call that does not block is never interrupted.
			return err == nil
		}
		ended(pid, status)
	}
}

// unlinkedTempFile returns a temporary file that has no name, and so cannot be left behind.
func unlinkedTempFile() (*os.File, error) {
	f, err := os.CreateTemp("", "lyra-body-")
	if err == nil {
		_ = os.Remove(f.Name())
	}
	return f, err
}
