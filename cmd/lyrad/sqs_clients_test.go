package main_test

import (
	"context"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// This file runs the examples of docs/sqs.md, and other real clients, against a real agent.

const (
	// Debian's packages are for its own Python, whatever else is on the path.
	debianPython = "/usr/bin/python3"
	debianAWS    = "/usr/bin/aws"
	// sqsNodePackages is where .ci/run installs Node's clients, below the user's cache.
	sqsNodePackages = "lyra-ci/sqs-node-3.1183.0/node_modules"
)

// sqsReader follows docs/sqs.md in a directory of its own.
type sqsReader struct {
	t     *testing.T
	agent *agenttest.Agent
	dir   string
}

// newSQSReader starts an agent. If it is signed, it has the user whose keys the page uses.
func newSQSReader(t *testing.T, signed bool) *sqsReader {
	r := &sqsReader{t: t, agent: agenttest.New(t), dir: t.TempDir()}
	if signed {
		r.agent.Args = []string{"-config", tempFile(t, "lyra.toml", `users.demo = {password = "demo", admin = true}`)}
	}
	r.agent.Start()
	noError(t, os.Symlink(debianPython, filepath.Join(r.dir, "python3")))
	noError(t, os.Symlink(debianAWS, filepath.Join(r.dir, "aws")))
	return r
}

// needSQSClient skips the test unless a command, which looks for a client, succeeds.
func needSQSClient(t *testing.T, what string, command ...string) {
	t.Parallel()
	if testing.Short() {
		t.Skip("a real SQS client takes too long to start for -short")
	}
	if err := exec.Command(command[0], command[1:]...).Run(); err != nil {
		t.Skipf("this test needs %s, which .ci/run installs: %v", what, err)
	}
}

func needPythonModules(t *testing.T, packages string, modules string) {
	needSQSClient(t, "Debian's "+packages, debianPython, "-c",
		"import importlib.util, sys; sys.exit(not all(map(importlib.util.find_spec, sys.argv[1].split())))", modules)
}

// example returns the nth block of code under a heading, with the agent's port.
func (r *sqsReader) example(heading string, n int) string {
	page, err := os.ReadFile(repository + "/docs/sqs.md")
	noError(r.t, err)
	_, section, _ := strings.Cut(string(page), "# "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n##")
	blocks := regexp.MustCompile("(?s)```\\w+\n(.*?)```").FindAllStringSubmatch(section, -1)
	if n >= len(blocks) {
		r.t.Fatalf("docs/sqs.md has %d blocks of code under %q", len(blocks), heading)
	}
	return strings.ReplaceAll(blocks[n][1], "8477", strconv.Itoa(r.agent.HTTPPort))
}

// save writes the first example under a heading to a file, and returns its path.
func (r *sqsReader) save(heading, name string) string {
	path := filepath.Join(r.dir, name)
	noError(r.t, os.WriteFile(path, []byte(r.example(heading, 0)), 0o600))
	return path
}

// command runs a script with the page's dummy keys, and with no setting or proxy that could lead a client to Amazon.
func (r *sqsReader) command(ctx context.Context, script string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "bash", "-euo", "pipefail", "-c", r.example("Start", 0)+script)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool {
		name, _, _ := strings.Cut(strings.ToUpper(variable), "=")
		return strings.HasPrefix(name, "AWS_") || strings.HasSuffix(name, "_PROXY")
	})
	cmd.Env = append(cmd.Env, "AWS_EC2_METADATA_DISABLED=true", "AWS_CONFIG_FILE="+os.DevNull, "AWS_SHARED_CREDENTIALS_FILE="+os.DevNull,
		"AWS_PAGER=", "PATH="+r.dir+":"+os.Getenv("PATH"))
	cmd.Dir, cmd.SysProcAttr = r.dir, &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	return cmd
}

func (r *sqsReader) run(script, want string) {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.t.Context(), 5*agenttest.Patience)
	defer cancel()
	if out, err := r.command(ctx, script).CombinedOutput(); err != nil || !strings.Contains(string(out), want) {
		r.t.Fatalf("%s\n%s\n%v; want %q", script, out, err, want)
	}
}

// awaitAcks waits until the page's queue has had so many messages, and all are deleted.
func (r *sqsReader) awaitAcks(n int) {
	r.t.Helper()
	count := strconv.Itoa(n)
	agenttest.Eventually(r.t, "the queue has had "+count+" puts and acks", func() bool {
		stats := r.agent.Want(200, "GET", "/mailbox/jobs/stats", "", "Authorization", "Basic ZGVtbzpkZW1v").Body // demo:demo
		return regexp.MustCompile(`"puts":` + count + `,.*"acks":` + count + `\b`).MatchString(stats)
	})
}

func TestSQSWithTheAWSCommand(t *testing.T) {
	needSQSClient(t, "Debian's awscli", "test", "-x", debianAWS)
	r := newSQSReader(t, false)
	r.run(r.example("The `aws` command", 0), "got hello")
	r.awaitAcks(1)
}

func TestSQSWithBoto3(t *testing.T) {
	needPythonModules(t, "python3-boto3", "boto3")
	r := newSQSReader(t, true)
	r.run("python3 "+r.save("Python, with boto3", "example.py"), "got hello")
	r.awaitAcks(1)
	script, err := filepath.Abs("testdata/sqs_boto3.py")
	noError(t, err)
	r.run("python3 '"+script+"' "+r.agent.URL(), "all passed")
	if !strings.Contains(r.agent.Log(), "enforces no policy") {
		t.Error("a policy was set, and the agent logged no warning")
	}
}

func TestSQSWithCelery(t *testing.T) {
	needPythonModules(t, "python3-celery, python3-boto3 and python3-pycurl", "celery boto3 pycurl")
	r := newSQSReader(t, true)
	r.save("Celery", "tasks.py")
	ctx, stop := context.WithTimeout(t.Context(), 5*agenttest.Patience)
	worker := r.command(ctx, "exec 2>&1\n"+r.example("Celery", 1))
	output, err := worker.StdoutPipe()
	noError(t, err)
	noError(t, worker.Start())
	defer func() {
		stop()
		_ = worker.Wait() // It has been killed.
	}()
	var seen strings.Builder
	for !regexp.MustCompile(`(?s)got.*hello.*on retry.*1`).MatchString(seen.String()) {
		if _, err := io.CopyN(&seen, output, 1); err != nil {
			t.Fatalf("the worker ended before it had retried the task:\n%s", &seen)
		}
	}
	r.awaitAcks(2)
}

func TestSQSWithNode(t *testing.T) {
	cache, err := os.UserCacheDir()
	noError(t, err)
	packages := filepath.Join(cache, sqsNodePackages)
	needSQSClient(t, "Node, with @aws-sdk/client-sqs and sqs-consumer in "+packages, "node", "-e", "fs.accessSync(process.argv[1])", packages+"/sqs-consumer")
	r := newSQSReader(t, true)
	noError(t, os.Symlink(packages, filepath.Join(r.dir, "node_modules")))
	r.run("node "+r.save("Node, with sqs-consumer", "example.mjs"), "got hello")
	r.awaitAcks(1)
}

func TestSQSWithTheGoExample(t *testing.T) {
	needSQSClient(t, "Go", "go", "version")
	r := newSQSReader(t, true)
	module, err := filepath.Abs(repository)
	noError(t, err)
	// With the same race flag as this test, the SDK is compiled already.
	r.run("go -C '"+module+"' run -race="+strconv.FormatBool(agenttest.Race)+" "+r.save("Go", "main.go"), "got hello")
	r.awaitAcks(1)
}
