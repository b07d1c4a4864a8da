package main_test

import (
	"context"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// The tests in this file run the last release beside today's programs.

func startRelease(t *testing.T) *agenttest.Agent {
	t.Helper()
	a := agenttest.New(t)
	a.Release = true
	a.Start()
	return a
}

// succeeds runs today's lyrad for a command that ends by itself, and returns its output.
func succeeds(t *testing.T, args ...string) string {
	t.Helper()
	status, out := agenttest.New(t, args...).Run()
	if status != 0 {
		t.Fatalf("lyrad %q: status %d\n%s", args, status, out)
	}
	return out
}

func TestTheReleasesDirectoryAndBackupOpenWhole(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	a := startRelease(t)
	load := newJobLoad(a)
	wait := load.run(t, 1000)
	put, acked := load.confirmed()
	backup := tempFile(t, "backup.tar", a.Want(200, "GET", "/backup", "").Body)
	more := load.run(t, 300)
	a.Kill()
	wait()
	more()

	succeeds(t, "-check", "-data-dir", a.Dir)
	a.Release = false
	a.Start()
	load.verify(t, a, load.put, load.acked)
	wait = load.run(t, 300)
	a.Kill()
	wait()
	a.Start()
	load.verify(t, a, load.put, load.acked)
	a.Stop()
	if n := strings.Count(a.Log(), "upgraded the data directory"); n != 1 {
		t.Errorf("the upgrade was logged %d times", n)
	}
	a.Release = true
	wantOneLine(t, a, "use a newer lyrad")

	restored := agenttest.New(t)
	succeeds(t, "-restore", backup, "-data-dir", restored.Dir)
	restored.Start()
	load.verify(t, restored, put, acked)
}

func TestTheReleaseAndTodaysAgentExchangePuts(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	old := agenttest.Member(t, "old", nil)
	old.Release = true
	old.Start()
	today := agenttest.Member(t, "today", old)
	today.Start()
	old.Want(200, "POST", "/mailbox/on-old", "")
	today.Want(200, "POST", "/mailbox/on-today", "")
	agenttest.Converge(old, today)
	for _, way := range [][2]*agenttest.Agent{{old, today}, {today, old}} {
		from, to := way[0], way[1]
		name := "on-" + to.Name
		from.Accept("PUT", "/mailbox/"+name, "body=direct")
		to.ComesToHold(name, "direct")

		// What waits in an outbox arrives once, though both agents crash meanwhile.
		agenttest.Drained(from)
		to.Kill()
		from.Want(202, "PUT", "/mailbox/"+name, "body=queued")
		from.Kill()
		old.Start()
		today.Start()
		agenttest.Drained(from)
		from.Accept("PUT", "/mailbox/"+name, "body=later")
		agenttest.Drained(from)
		to.ComesToHold(name, "direct", "queued", "later")
		agenttest.Converge(old, today)
	}
}

func outputOf(t *testing.T, program string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*agenttest.Patience)
	defer cancel()
	out, err := exec.CommandContext(ctx, program, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", filepath.Base(program), args, err, out)
	}
	return string(out)
}

func TestTheReleasesCommandWorksWithTodaysAgent(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	program, a := agenttest.ReleaseBinary(t, "lyra"), agenttest.Start(t)
	lyra := func(want string, args ...string) {
		t.Helper()
		if out := outputOf(t, program, append([]string{"--url", a.URL()}, args...)...); !strings.Contains(out, want) {
			t.Errorf("lyra %q printed %q, want %q", args, out, want)
		}
	}
	lyra("", "declare", "dead")
	lyra("", "declare", "jobs", "--max-deliveries", "1", "--dead-letter", "dead")
	lyra("", "put", "jobs", "first", "-H", "k=v")
	// Today's messages and settings have fields that the release does not know.
	a.Want(200, "PUT", "/mailbox/jobs?group=g", "body=second")
	lyra("", "set", "jobs", "--lease", "1h")
	lyra("jobs", "ls")
	lyra("dead", "stats", "jobs")
	lyra("second", "peek", "jobs")
	lyra("first", "take", "jobs")
	a.Want(200, "PUT", "/message/"+agenttest.Get[agenttest.Message](a, "/mailbox/jobs").ID, "")
	a.ComesToHold("dead", "second")
	lyra("", "redrive", "dead")
	a.ComesToHold("jobs", "second")

	worker := exec.CommandContext(t.Context(), program, "--url", a.URL(), "work", "jobs", "--", "grep", "-q", "second")
	noError(t, worker.Start())
	agenttest.Eventually(t, "the job is done", func() bool { return len(a.Messages("jobs")) == 0 })
	noError(t, worker.Process.Signal(syscall.SIGTERM))
	noError(t, worker.Wait())
	a.ComesToHold("dead")

	backup := filepath.Join(t.TempDir(), "backup.tar")
	lyra("", "backup", backup)
	succeeds(t, "-restore", backup)
}

func TestTheReleasesGoClientWorksWithTodaysAgent(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	program, a := agenttest.ReleaseProgram(t, "testdata/releaseclient.go"), agenttest.Start(t)
	a.Want(200, "POST", "/mailbox/jobs", "")
	a.Want(200, "PUT", "/mailbox/jobs?group=g", "body=grouped")
	if out := outputOf(t, program, agenttest.Address(a.NativePort)); out != "grouped\nput\npublished\n" {
		t.Errorf("the program printed %q", out)
	}
	a.ComesToHold("jobs")
}
