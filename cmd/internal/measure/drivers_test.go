package measure

import (
	"context"
	"net"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// driver speaks one broker's protocol. Each broker is set to sync before it confirms.
type driver struct {
	name string
	// program and its arguments start the broker in an empty directory.
	program string
	args    func(dir, port string) []string
	// cluster, if set, starts n servers that keep a copy each. It serves for one server too, unless there are args.
	cluster func(b *testing.B, n int) (ports []int, stop func())
	greet   func(w *wire)
	create  func(w *wire)
	// put confirms n messages. work takes up to n, and returns how many acks were confirmed.
	put  func(w *wire, n int)
	work func(w *wire, n int) int
}

func (d driver) connect(b *testing.B, port int) *wire {
	w := dial(b, port)
	if d.greet != nil {
		d.greet(w)
	}
	return w
}

func (d driver) createOn(b *testing.B, port int) {
	w := d.connect(b, port)
	d.create(w)
	w.check(b)
}

// start runs the broker as one process until stop, with its queue made.
func (d driver) start(b *testing.B) (port, pid int, stop func()) {
	program, dir := d.program, b.TempDir()
	if program == "lyrad" {
		program = agenttest.Binary(b, program)
	}
	port = agenttest.FreePort(b)
	pid, kill := spawn(b, dir, nil, program, d.args(dir, strconv.Itoa(port))...)
	awaitPort(b, port)
	d.createOn(b, port)
	return port, pid, func() {
		kill()
		_ = os.RemoveAll(dir)
	}
}

// startCopies runs the broker until stop, with a queue of so many copies made.
func (d driver) startCopies(b *testing.B, copies int) (ports []int, stop func()) {
	if copies == 1 && d.args != nil {
		port, _, stop := d.start(b)
		return []int{port}, stop
	}
	ports, stop = d.cluster(b, copies)
	d.createOn(b, ports[0])
	return ports, stop
}

// spawn starts a program. kill ends it with its children, as does the end of the benchmark.
func spawn(b *testing.B, dir string, env []string, program string, args ...string) (pid int, kill func()) {
	ctx, cancel := context.WithCancel(b.Context())
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Env, cmd.SysProcAttr = dir, append(os.Environ(), env...), &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	kill = func() {
		cancel()
		_ = cmd.Wait()
	}
	b.Cleanup(kill)
	if err := cmd.Start(); err != nil {
		b.Fatal(err)
	}
	return cmd.Process.Pid, kill
}

func awaitPort(b *testing.B, port int) {
	agenttest.Eventually(b, "a server listens", func() bool {
		conn, err := net.Dial("tcp", agenttest.Address(port))
		return err == nil && conn.Close() == nil
	})
}

func (d driver) installed() bool {
	_, err := exec.LookPath(d.program)
	return err == nil || d.program == "lyrad"
}
