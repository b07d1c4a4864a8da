// Package agenttest runs real lyrad processes on loopback, for tests.
package agenttest

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// Patience is how long a test waits for something that should happen at once.
const Patience = 60 * time.Second

var binDir string

// Main is the TestMain of a package that starts agents.
func Main(m *testing.M) {
	if binDir = os.Getenv(binDirVariable); binDir != "" {
		m.Run()
		return
	}
	var err error
	if binDir, err = os.MkdirTemp("", "lyra-bin"); err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(binDir) }()
	m.Run()
}

var builds sync.Map // of func() error, by path

// Binary builds a program of package cmd, once, and returns its path.
// Under the race detector, the program has the detector too.
func Binary(t testing.TB, program string) string {
	t.Helper()
	return build(t, program, Race)
}

func build(t testing.TB, program string, race bool) string {
	t.Helper()
	name := program
	if race != Race {
		name += "-plain"
	}
	return buildOnce(t, name, func(path string) error {
		_, err := output("", "go", "build", "-race="+strconv.FormatBool(race), "-o", path, "github.com/lyra-mq/lyra/cmd/"+program)
		return err
	})
}

// buildOnce returns the path of a named program, which the first caller has compile write.
func buildOnce(t testing.TB, name string, compile func(path string) error) string {
	t.Helper()
	if binDir == "" {
		t.Fatal("the package's TestMain must call agenttest.Main")
	}
	path := filepath.Join(binDir, name)
	once, _ := builds.LoadOrStore(path, sync.OnceValue(func() error {
		if _, err := os.Stat(path); err == nil { // built outside the sandbox
			return nil
		}
		return compile(path)
	}))
	result, _ := once.(func() error)
	if err := result(); errors.Is(err, errNoHistory) {
		t.Skip(err)
	} else if err != nil {
		t.Fatal(err)
	}
	return path
}

// Agent is one lyrad, which keeps its directory and ports over restarts.
type Agent struct {
	Dir                                          string
	HTTPPort, NativePort, LinePort, TaskFluxPort int
	// Name and Host are set for a member of a Cluster, and so are its ports.
	Name, Host            string
	ClusterPort, PeerPort int
	// Args and Env are added at each start.
	Args, Env []string
	// Wrapper is a command that runs lyrad by exec, such as prlimit.
	Wrapper []string
	// Plain leaves the race detector out, for tests of memory.
	Plain bool
	// Release makes the next start run the last release's lyrad. See ReleaseBinary.
	Release bool

	t      testing.TB
	cmd    *exec.Cmd
	exited chan struct{}
	log    lockedBuffer
	// launchedAt is where the latest process's part of the log begins.
	launchedAt int
}

// New returns an agent that is not running yet. It is killed when the test ends.
func New(t testing.TB, args ...string) *Agent {
	a := &Agent{
		t: t, Dir: filepath.Join(t.TempDir(), "data"), Args: args,
		HTTPPort: FreePort(t), NativePort: FreePort(t), LinePort: FreePort(t), TaskFluxPort: FreePort(t),
	}
	t.Cleanup(func() {
		a.Kill()
		if log := a.Log(); strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic") || strings.Contains(log, "fatal error") {
			t.Errorf("the agent raced or crashed:\n%.8000s", log)
		} else if t.Failed() {
			t.Logf("the end of the agent's log:\n%s", log[max(0, len(log)-4000):])
		}
	})
	return a
}

// Start returns a running agent.
func Start(t testing.TB, args ...string) *Agent {
	t.Helper()
	a := New(t, args...)
	a.Start()
	return a
}

func (a *Agent) program() string {
	a.t.Helper()
	if a.Release {
		return ReleaseBinary(a.t, "lyrad")
	}
	return build(a.t, "lyrad", Race && !a.Plain)
}

func (a *Agent) launch() {
	a.t.Helper()
	args := append(append([]string{}, a.Wrapper...), a.program(), "-data-dir", a.Dir, "-min-free-disk", "1MiB",
		"-http-port", strconv.Itoa(a.HTTPPort), "-port", strconv.Itoa(a.NativePort),
		"-line-port", strconv.Itoa(a.LinePort), "-taskflux-port", strconv.Itoa(a.TaskFluxPort))
	if a.Name != "" {
		args = append(args, "-name", a.Name, "-advertise", a.Host,
			"-cluster-port", strconv.Itoa(a.ClusterPort), "-peer-port", strconv.Itoa(a.PeerPort))
	}
	cmd := exec.Command(args[0], append(args[1:], a.Args...)...)
	cmd.Env = append(append(os.Environ(), "GORACE=atexit_sleep_ms=0"), a.Env...)
	cmd.Stdout, cmd.Stderr, a.launchedAt = &a.log, &a.log, a.log.Len()
	if err := cmd.Start(); err != nil {
		a.t.Fatal(err)
	}
	exited := make(chan struct{})
	a.cmd, a.exited = cmd, exited
	go func() {
		_ = cmd.Wait() // the status is in ProcessState
		close(exited)
	}()
}

// Start starts the process, and waits until its ports are open.
func (a *Agent) Start() {
	a.t.Helper()
	StartAll(a)
}

// StartAll is Start for several agents at the same time.
func StartAll(agents ...*Agent) {
	for _, a := range agents {
		a.launch()
	}
	for _, a := range agents {
		if a.t.Helper(); !a.awaitStart() {
			a.t.Fatalf("the agent exited:\n%s", a.output())
		}
	}
}

// TryStart is Start for an agent that may exit instead. It also returns what the process has written.
func (a *Agent) TryStart() (started bool, output string) {
	a.t.Helper()
	a.launch()
	return a.awaitStart(), a.output()
}

func (a *Agent) awaitStart() (started bool) {
	a.t.Helper()
	Eventually(a.t, "the agent has started", func() bool {
		running := a.Running()
		started = running && strings.Contains(a.output(), "lyrad started")
		return started || !running
	})
	return started
}

// output is what the latest process has written.
func (a *Agent) output() string { return a.log.From(a.launchedAt) }

// Running reports whether the process has been started, and has not exited.
func (a *Agent) Running() bool {
	select {
	case <-a.exited:
		return false
	default:
		return a.cmd != nil
	}
}

// Run starts a process that should exit by itself, and returns its status and output.
func (a *Agent) Run() (status int, output string) {
	a.t.Helper()
	a.launch()
	return a.Wait(), a.output()
}

// Wait waits for the process to exit, and returns its status.
func (a *Agent) Wait() int {
	a.t.Helper()
	select {
	case <-a.exited:
	case <-time.After(Patience):
		a.Signal(syscall.SIGQUIT) // for the stacks
		<-a.exited
		a.t.Fatalf("the agent did not exit:\n%s", a.Log())
	}
	return a.cmd.ProcessState.ExitCode()
}

// Signal sends the process a signal, if it is running.
func (a *Agent) Signal(sig syscall.Signal) { _ = a.cmd.Process.Signal(sig) }

// PID is the process's ID.
func (a *Agent) PID() int { return a.cmd.Process.Pid }

// Kill sends SIGKILL, and waits.
func (a *Agent) Kill() {
	if a.cmd != nil {
		a.Signal(syscall.SIGKILL)
		<-a.exited
	}
}

// Stop sends SIGTERM, and fails the test unless the agent exits with status 0.
func (a *Agent) Stop() {
	a.t.Helper()
	a.Signal(syscall.SIGTERM)
	if status := a.Wait(); status != 0 {
		a.t.Fatalf("the agent stopped with status %d", status)
	}
}

// Log is all that the agent's processes have written.
func (a *Agent) Log() string { return a.log.From(0) }

type lockedBuffer struct {
	mu sync.Mutex
	b  bytes.Buffer
}

func (l *lockedBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.b.Write(p)
}

func (l *lockedBuffer) Len() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.b.Len()
}

// From returns the text after an offset.
func (l *lockedBuffer) From(offset int) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return string(l.b.Bytes()[offset:])
}

// Eventually waits for a condition.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
