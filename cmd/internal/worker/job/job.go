// Package job runs the programs of lyra work so that none outlives the worker
// or sees only part of its input, however the worker ends. A job's standard
// input is therefore a complete file and not a pipe, and its processes are
// killed by something outside the worker: a supervisor process on Unix, and a
// job object on Windows. The package imports nothing of Lyra's.
package job

import (
	"fmt"
	"io"
	"os"
)

// Command is a program to run.
type Command struct {
	// Path is the program's file, and Args begins with its name.
	Path string
	Args []string
	// Env is the whole environment.
	Env []string
}

// Failure is the error for a job that started and did not exit with status 0.
// Any other error from Runner.Run means that the job could not be started.
type Failure string

func (f Failure) Error() string { return string(f) }

// storeInput returns a file that holds all of input, positioned at its start.
func storeInput(input io.Reader) (*os.File, error) {
	f, err := anonymousFile()
	if err != nil {
		return nil, fmt.Errorf("cannot make a file for the body: %w", err)
	}
	if _, err = io.Copy(f, input); err == nil {
		_, err = f.Seek(0, io.SeekStart)
	}
	if err != nil {
		_ = f.Close()
		return nil, fmt.Errorf("cannot write the body to a file: %w", err)
	}
	return f, nil
}
