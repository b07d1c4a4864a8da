//go:build unix

package job

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/signal"
	"sync"
	"syscall"
)

// Runner runs jobs, each under a supervisor process. It is safe for concurrent use.
type Runner struct {
	mu sync.Mutex
	// idle holds the supervisors that can take another job, which saves starting one.
	idle []*supervisorConn
	// open counts the supervisors that have not exited.
	open sync.WaitGroup

	closed     context.Context
	markClosed context.CancelFunc
}

// NewRunner returns a Runner. From then on the process reaps every child that
// ends, including the orphans that it inherits as PID 1, so no other code in
// it may wait for a child.
func NewRunner() (*Runner, error) {
	exits := make(chan os.Signal, 1)
	signal.Notify(exits, syscall.SIGCHLD)
	go func() {
		for {
			reap(func(int, syscall.WaitStatus) {})
			<-exits
		}
	}()
	r := new(Runner)
	r.closed, r.markClosed = context.WithCancel(context.Background())
	return r, nil
}

// Run runs a job with stdin as its standard input. If the job fails or ctx
// ends, all its processes are killed before Run returns. Processes that a
// successful job leaves in the background run until Close.
func (r *Runner) Run(ctx context.Context, command Command, stdin []byte) error {
	s, err := r.submit(request{command, int64(len(stdin))}, stdin)
	if err != nil {
		return fmt.Errorf("cannot start a supervisor for the job: %w", err)
	}
	keepRunning := context.AfterFunc(ctx, s.stop)
	var res result
	if s.results.Decode(&res) != nil {
		res.Failure = "the job's supervisor was killed"
	}
	if keepRunning() && res.Idle {
		r.mu.Lock()
		r.idle = append(r.idle, s)
		r.mu.Unlock()
	} else {
		go r.retire(s)
	}
	switch {
	case res.StartError != "":
		return errors.New(res.StartError)
	case res.Failure != "":
		return res.Failure
	}
	return nil
}

// submit sends a job to an idle supervisor, or else to a new one.
func (r *Runner) submit(req request, stdin []byte) (*supervisorConn, error) {
	for s := r.takeIdle(); s != nil; s = r.takeIdle() {
		if s.send(req, stdin) == nil {
			return s, nil
		}
		go r.retire(s) // It was killed while it was idle.
	}
	s, err := startSupervisor()
	if err != nil {
		return nil, err
	}
	r.open.Add(1)
	if err := s.send(req, stdin); err != nil {
		go r.retire(s)
		return nil, err
	}
	return s, nil
}

func (r *Runner) takeIdle() (s *supervisorConn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if n := len(r.idle); n > 0 {
		s, r.idle = r.idle[n-1], r.idle[:n-1]
	}
	return s
}

// retire waits for the exit of a supervisor that gets no more jobs. It exits
// when its job's last process does, or when the Runner is closed.
func (r *Runner) retire(s *supervisorConn) {
	defer r.open.Done()
	defer context.AfterFunc(r.closed, s.stop)()
	_, _ = io.Copy(io.Discard, s.conn)
	_ = s.conn.Close()
}

// Close kills what jobs have left in the background, and waits for the
// supervisors to exit. Every Run must have returned.
func (r *Runner) Close() {
	r.markClosed()
	for s := r.takeIdle(); s != nil; s = r.takeIdle() {
		go r.retire(s)
	}
	r.open.Wait()
}

// supervisorConn is the worker's end of the socket to one supervisor.
type supervisorConn struct {
	conn     *net.UnixConn
	requests *gob.Encoder
	results  *gob.Decoder
}

// startSupervisor runs this program again, with a socket as its standard input.
// It gets a process group of its own, which a signal to the worker's group does not reach.
func startSupervisor() (*supervisorConn, error) {
	path, err := executable()
	if err != nil {
		return nil, err
	}
	ours, theirs, err := socketPair()
	if err != nil {
		return nil, err
	}
	defer func() { _, _ = ours.Close(), theirs.Close() }()
	conn, err := net.FileConn(ours)
	if err != nil {
		return nil, err
	}
	if _, err := start(Command{path, []string{"lyra", supervisorArgument}, os.Environ()}, theirs); err != nil {
		_ = conn.Close()
		return nil, err
	}
	unixConn, _ := conn.(*net.UnixConn)
	return &supervisorConn{unixConn, gob.NewEncoder(conn), gob.NewDecoder(conn)}, nil
}

// socketPair returns two connected sockets that no child inherits by accident.
// Not every system can set close-on-exec atomically, hence the lock.
func socketPair() (a, b *os.File, err error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	syscall.CloseOnExec(fds[0])
	syscall.CloseOnExec(fds[1])
	return os.NewFile(uintptr(fds[0]), "worker"), os.NewFile(uintptr(fds[1]), "supervisor"), nil
}

func (s *supervisorConn) send(req request, stdin []byte) error {
	err := s.requests.Encode(req)
	if err == nil && len(stdin) > 0 {
		_, err = s.conn.Write(stdin)
	}
	return err
}

// stop has the supervisor kill its job and exit. It sees the same end of file
// as when the worker dies, but can still send the job's result.
func (s *supervisorConn) stop() { _ = s.conn.CloseWrite() }
