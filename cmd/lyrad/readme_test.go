package main_test

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

const repository = "../.."

func shellBlocks(t *testing.T, page string) (blocks []string) {
	text, err := os.ReadFile(repository + "/" + page)
	noError(t, err)
	for _, match := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(string(text), -1) {
		blocks = append(blocks, match[1])
	}
	return blocks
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
	r.env = append(os.Environ(), "GOBIN="+bin, "PATH="+bin+":"+os.Getenv("PATH"), "LYRA_DATA_DIR="+t.TempDir(), "LYRA_MIN_FREE_DISK=1MiB")
	r.env = append(r.env, strings.Fields(r.ports.Replace(`LYRA_URL=http://127.0.0.1:8477 LYRA_HTTP_PORT=8477 LYRA_PORT=8475
		LYRA_LINE_PORT=25000 LYRA_TASKFLUX_PORT=2622 LYRA_CLUSTER_PORT=8476 LYRA_PEER_PORT=8478`))...)
	return r
}

func (r *reader) command(dir, script string) *exec.Cmd {
	cmd := exec.Command("bash", "-euo", "pipefail", "-c", `curl() { command curl --noproxy '*' -fsS "$@"; }; `+r.ports.Replace(script))
	cmd.Dir, cmd.Env = dir, r.env
	return cmd
}

func (r *reader) run(dir, script string, want ...string) {
	r.t.Helper()
	out, err := r.command(dir, script).CombinedOutput()
	for _, text := range want {
		if !strings.Contains(string(out), text) {
			err = fmt.Errorf("the output lacks %q", text)
		}
	}
	if err != nil {
		r.t.Fatalf("%s\n%s\n%v", script, out, err)
	}
}

// background leaves a script's processes running until the test ends, once check passes.
func (r *reader) background(dir, script, check string) {
	cmd := r.command(dir, script+"\nwait")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Stdout = io.Discard // a pipe, so that Wait waits for the agents too, and their directories can go
	noError(r.t, cmd.Start())
	r.t.Cleanup(func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		_ = cmd.Wait()
	})
	agenttest.Eventually(r.t, check, func() bool { return r.command(dir, check).Run() == nil })
}

func TestTheDocsCommandsWork(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("curl"); err != nil {
		t.Skip("this test needs curl")
	}
	bin := t.TempDir()
	readme, r := shellBlocks(t, "README.md"), newReader(t, bin)
	if len(readme) != 5 {
		t.Fatalf("the README has %d blocks of commands, and this test runs 5", len(readme))
	}
	start, walk, test, install, commandLine := readme[0], readme[1], readme[2], readme[3], readme[4]
	r.run(repository, install) // first, so that the start has little to compile
	r.background(repository, start, "curl localhost:8477/health")
	r.run(t.TempDir(), walk+"curl localhost:8477/mailbox/jobs/stats", `{"sum":"1+2"}`, `"acks":1`)
	r.run(t.TempDir(), commandLine, "thumbnails", "a.png")
	r.run(repository, "grep -Fx '"+strings.TrimSpace(test)+"' .ci/run")

	cluster, dir := shellBlocks(t, "docs/cluster.md"), t.TempDir()
	r = newReader(t, bin)
	r.background(dir, cluster[0], "test $(lyra agents | grep -c alive) = 3")
	r.run(dir, cluster[1], "hello")
}
