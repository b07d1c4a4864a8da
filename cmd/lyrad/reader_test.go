package main_test

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

const repository = "../.."

// block is a fenced block of code in the docs.
type block struct{ language, text string }

var fenced = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```")

func codeBlocks(t *testing.T, page string) (blocks []block) {
	text, err := os.ReadFile(filepath.Join(repository, page))
	noError(t, err)
	for _, match := range fenced.FindAllStringSubmatch(string(text), -1) {
		blocks = append(blocks, block{match[1], match[2]})
	}
	return blocks
}

func shellBlocks(t *testing.T, page string) (scripts []string) {
	for _, b := range codeBlocks(t, page) {
		if b.language == "sh" {
			scripts = append(scripts, b.text)
		}
	}
	return scripts
}

// needPrograms skips a test of the docs that is short of time or of a program.
func needPrograms(t *testing.T, programs ...string) {
	if testing.Short() {
		t.Skip("it builds the programs, and starts three agents")
	}
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			t.Skip("this test needs " + program)
		}
	}
}

// reader types the docs' commands, with free ports in place of the default ones.
type reader struct {
	t     *testing.T
	ports *strings.Replacer
	env   []string
}

func newReader(t *testing.T, bin string) *reader {
	var pairs []string
	for _, port := range []string{"8475", "8476", "8477", "8478", "8486", "8487", "8488", "8496", "8497", "8498", "25000", "2622"} {
		pairs = append(pairs, port, fmt.Sprint(agenttest.FreePort(t)))
	}
	r := &reader{t: t, ports: strings.NewReplacer(pairs...)}
	r.env = append(os.Environ(), "GOBIN="+bin, "PATH="+bin+":"+os.Getenv("PATH"), "LYRA_DATA_DIR="+t.TempDir(), "LYRA_MIN_FREE_DISK=1MiB",
		"no_proxy=localhost,127.0.0.1", "AWS_EC2_METADATA_DISABLED=true", "GORACE=atexit_sleep_ms=0")
	r.env = append(r.env, strings.Fields(r.ports.Replace(`LYRA_URL=http://127.0.0.1:8477 LYRA_HTTP_PORT=8477 LYRA_PORT=8475
		LYRA_LINE_PORT=25000 LYRA_TASKFLUX_PORT=2622 LYRA_CLUSTER_PORT=8476 LYRA_PEER_PORT=8478`))...)
	return r
}

func (r *reader) command(dir, script string) *exec.Cmd {
	cmd := exec.Command("bash", "-euo", "pipefail", "-c", `curl() { command curl -fsS "$@"; }; `+r.ports.Replace(script))
	cmd.Dir, cmd.Env = dir, r.env
	return cmd
}

// shows reports whether output holds each wanted text, in order. In those, … stands for any text.
func shows(output string, want ...string) bool {
	for part := range strings.SplitSeq(strings.Join(want, "…"), "…") {
		var found bool
		if _, output, found = strings.Cut(output, part); !found {
			return false
		}
	}
	return true
}

func (r *reader) run(dir, script string, want ...string) {
	r.t.Helper()
	if out, err := r.command(dir, script).CombinedOutput(); err != nil || !shows(string(out), want...) {
		r.t.Fatalf("%s\nwrote:\n%s\nerror: %v; wanted: %q", script, out, err, want)
	}
}

// terminal is a script that runs until it is stopped, or the test ends.
type terminal struct {
	output func() string
	// stop ends all the script's processes, and waits for them. It sends SIGTERM for
	// Ctrl-C, since they inherit an ignored SIGINT if the tests run in the background.
	stop func()
}

func (r *reader) start(dir, script string) terminal {
	log, err := os.Create(filepath.Join(r.t.TempDir(), "output"))
	noError(r.t, err)
	cmd := r.command(dir, script+"\nwait")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Stdout = io.MultiWriter(log) // a pipe, so that Wait waits for the script's children too, and their directories can go
	cmd.Stderr = cmd.Stdout
	noError(r.t, cmd.Start())
	var once sync.Once
	end := func(signal syscall.Signal) {
		once.Do(func() {
			_ = syscall.Kill(-cmd.Process.Pid, signal)
			_ = cmd.Wait()
			_ = log.Close()
		})
	}
	output := func() string {
		text, err := os.ReadFile(log.Name())
		noError(r.t, err)
		return string(text)
	}
	r.t.Cleanup(func() {
		if end(syscall.SIGKILL); r.t.Failed() {
			r.t.Logf("%s\nwrote:\n%.4000s", script, output())
		}
	})
	return terminal{output, func() { end(syscall.SIGTERM) }}
}

// until waits for a script to succeed.
func (r *reader) until(script string) {
	r.t.Helper()
	agenttest.Eventually(r.t, script, func() bool { return r.command("", script).Run() == nil })
}

// startAgents runs a script that starts n agents, and waits until all have opened their ports and the first knows them.
func (r *reader) startAgents(dir, script string, n int) terminal {
	r.t.Helper()
	agents := r.start(dir, script)
	agenttest.Eventually(r.t, "the agents have started", func() bool { return strings.Count(agents.output(), "lyrad started") == n })
	r.until(fmt.Sprintf("test $(curl localhost:8477/agents | grep -o alive | wc -l) = %d", n))
	return agents
}

// work runs a worker until it has shown the wanted text and has emptied its mailbox.
func (r *reader) work(dir, script, mailbox string, want ...string) {
	r.t.Helper()
	worker := r.start(dir, script)
	agenttest.Eventually(r.t, fmt.Sprintf("the worker shows %q", want), func() bool { return shows(worker.output(), want...) })
	r.until(`test "$(curl localhost:8477/mailbox/` + mailbox + `/peek)" = []`)
	worker.stop()
	// A take that the worker left waiting must not get the next step's message.
	r.until(`test "$(curl localhost:8477/mailbox/` + mailbox + `/waiters)" = []`)
}
