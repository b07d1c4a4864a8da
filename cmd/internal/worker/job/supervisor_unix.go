//go:build unix

package job

import (
	"bufio"
	"encoding/gob"
	"io"
	"os"
	"os/signal"
	"syscall"
)

// supervisorArgument is the only argument of a supervisor process.
const supervisorArgument = "__supervise"

// request asks a supervisor to run a job. The job's input follows it on the socket.
type request struct {
	Command    Command
	StdinBytes int64
}

// result is how a job ended. Both texts are empty after a success.
type result struct {
	StartError string
	Failure    Failure
	// Idle means that none of the job's processes is left, and that the supervisor takes another job.
	Idle bool
}

// SuperviseIfAsked does a supervisor's work and exits, if a Runner started this
// process. A program that uses a Runner calls it first in main.
func SuperviseIfAsked() {
	if len(os.Args) == 2 && os.Args[1] == supervisorArgument {
		supervise(os.Stdin)
		os.Exit(0)
	}
}

// supervise runs the worker's jobs one after another. The end of the socket,
// which the kernel brings about however the worker dies, kills the current job.
func supervise(worker *os.File) {
	catchStopSignals()
	adoptOrphans()
	exits := make(chan os.Signal, 1)
	signal.Notify(exits, syscall.SIGCHLD)

	jobs, stop := make(chan receivedJob), make(chan struct{})
	go func() {
		defer close(stop)
		receive(worker, jobs)
	}()
	for results := gob.NewEncoder(worker); ; {
		select {
		case <-stop:
			return
		case j := <-jobs:
			tree, err := j.start(exits)
			if err != nil {
				_ = results.Encode(result{StartError: err.Error()})
				return
			}
			res := tree.wait(stop)
			_ = results.Encode(res) // If the worker has gone, stop says so.
			if !res.Idle {
				tree.waitForBackground(stop)
				return
			}
			tree.release()
		}
	}
}

// catchStopSignals keeps the supervisor alive through signals that are sent
// to all processes of a service. They are caught and not ignored, because a job
// would inherit the ignoring. For the same reason those that are ignored
// already, as under nohup, stay so.
func catchStopSignals() {
	for _, s := range []os.Signal{syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM} {
		if !signal.Ignored(s) {
			signal.Notify(make(chan os.Signal, 1), s)
		}
	}
}

// receivedJob is a request with its whole input, or with the reason why that could not be stored.
type receivedJob struct {
	command Command
	stdin   *os.File
	err     error
}

// receive reads jobs until the socket ends. It never passes on an input that was cut short.
func receive(worker io.Reader, jobs chan<- receivedJob) {
	input := bufio.NewReader(worker) // A decoder does not read ahead in a buffered reader.
	for requests := gob.NewDecoder(input); ; {
		var req request
		if requests.Decode(&req) != nil {
			return
		}
		body := &io.LimitedReader{R: input, N: req.StdinBytes}
		stdin, err := storeInput(body)
		if _, _ = io.Copy(io.Discard, body); body.N > 0 {
			return
		}
		jobs <- receivedJob{req.Command, stdin, err}
	}
}

func (j receivedJob) start(exits <-chan os.Signal) (*processTree, error) {
	if j.err != nil {
		return nil, j.err
	}
	defer func() { _ = j.stdin.Close() }()
	pid, err := start(j.command, j.stdin)
	if err != nil {
		return nil, err
	}
	return &processTree{pid: pid, exits: exits, release: killGroupOnExit(pid)}, nil
}
