package job

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"unsafe"

	"golang.org/x/sys/windows"
)

// SuperviseIfAsked does nothing on Windows, which needs no supervisor process.
func SuperviseIfAsked() {}

// Runner runs jobs. It is safe for concurrent use.
type Runner struct{}

// NewRunner puts this process in a job object, which all its descendants
// inherit. The only handle to it stays open until the process ends, and Windows
// then kills them.
func NewRunner() (*Runner, error) {
	object, err := windows.CreateJobObject(nil, nil)
	if err == nil {
		var limits windows.JOBOBJECT_EXTENDED_LIMIT_INFORMATION
		limits.BasicLimitInformation.LimitFlags = windows.JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE
		_, err = windows.SetInformationJobObject(object, windows.JobObjectExtendedLimitInformation,
			uintptr(unsafe.Pointer(&limits)), uint32(unsafe.Sizeof(limits)))
	}
	if err == nil {
		err = windows.AssignProcessToJobObject(object, windows.CurrentProcess())
	}
	if err != nil {
		return nil, fmt.Errorf("cannot make a job object for the jobs: %w", err)
	}
	return new(Runner), nil
}

// Run runs a job with stdin as its standard input. If the job fails or ctx
// ends, all its processes are killed.
func (*Runner) Run(ctx context.Context, command Command, stdin []byte) error {
	input, err := storeInput(bytes.NewReader(stdin))
	if err != nil {
		return err
	}
	defer func() { _ = input.Close() }()
	object, err := windows.CreateJobObject(nil, nil)
	if err != nil {
		return err
	}
	defer func() { _ = windows.CloseHandle(object) }()

	cmd := exec.CommandContext(ctx, command.Path)
	cmd.Args, cmd.Env = command.Args, command.Env
	cmd.Stdin, cmd.Stdout, cmd.Stderr = input, os.Stdout, os.Stderr
	// A new process group keeps the console's Ctrl-C from the job.
	cmd.SysProcAttr = &syscall.SysProcAttr{CreationFlags: syscall.CREATE_NEW_PROCESS_GROUP}
	if err := cmd.Start(); err != nil {
		return err
	}
	// This fails if the process has ended already. It is in the worker's job object in any case.
	_ = cmd.Process.WithHandle(func(process uintptr) { _ = windows.AssignProcessToJobObject(object, windows.Handle(process)) })
	if err = cmd.Wait(); cmd.ProcessState != nil && cmd.ProcessState.Success() {
		return nil
	}
	_ = windows.TerminateJobObject(object, 1)
	return Failure(err.Error())
}

// Close does nothing: the end of the process kills what jobs have left in the background.
func (*Runner) Close() {}

// anonymousFile returns a temporary file that Windows deletes with its last handle.
func anonymousFile() (*os.File, error) {
	path := filepath.Join(os.TempDir(), "lyra-body-"+rand.Text())
	return os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL|windows.O_FILE_FLAG_DELETE_ON_CLOSE, 0o600)
}
