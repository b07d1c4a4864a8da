//go:build unix

package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

// process is lyra in an empty directory, and in a process group of its own as a shell would run it.
type process struct {
	*exec.Cmd
	t              *testing.T
	stdout, stderr bytes.Buffer
}

func lyra(t *testing.T, url string, args ...string) *process {
	binary := agenttest.Binary(t, "lyra")
	ctx, cancel := context.WithTimeout(t.Context(), agenttest.Patience)
	t.Cleanup(cancel)
	p := &process{Cmd: exec.CommandContext(ctx, binary, args...), t: t}
	p.Env = []string{"LYRA_URL=" + url, "PATH=" + os.Getenv("PATH"), "GORACE=" + quickExit}
	p.Dir, p.Stdout, p.Stderr = t.TempDir(), &p.stdout, &p.stderr
	p.SysProcAttr, p.WaitDelay = &syscall.SysProcAttr{Setpgid: true}, agenttest.Patience
	return p
}

func (p *process) start() *process {
	p.t.Helper()
	check(p.t, p.Start())
	return p
}

// ctrlC signals the whole group, as a terminal does.
func (p *process) ctrlC() { check(p.t, syscall.Kill(-p.Process.Pid, syscall.SIGINT)) }

func (p *process) want(code int, inStderr string) {
	p.t.Helper()
	if err := p.Wait(); p.ProcessState.ExitCode() != code || !strings.Contains(p.stderr.String(), inStderr) {
		p.t.Fatalf("got %v and %q, want exit code %d and %q", err, &p.stderr, code, inStderr)
	}
}

func (p *process) awaitFile(name string) {
	p.t.Helper()
	agenttest.Eventually(p.t, name+" exists", func() bool {
		found, _ := filepath.Glob(filepath.Join(p.Dir, name))
		return len(found) > 0
	})
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// agentWith starts an agent whose mailbox "jobs" holds these bodies.
func agentWith(t *testing.T, bodies ...string) *agenttest.Agent {
	a := agenttest.Start(t)
	a.Want(http.StatusOK, http.MethodPost, "/mailbox/jobs", "")
	for _, body := range bodies {
		a.Want(http.StatusOK, http.MethodPut, "/mailbox/jobs", "body="+body)
	}
	return a
}

func wantStats(t *testing.T, a *agenttest.Agent, want agenttest.Stats) {
	t.Helper()
	if got := a.Stats("jobs"); got != want {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}

// mock stands in for an agent, for answers that a real one cannot be made to give at will.
func mock(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

// awaitStopping sends Ctrl-C to a worker whose standard error is the file "log", and waits until it has noticed.
func awaitStopping(p *process) {
	p.ctrlC()
	agenttest.Eventually(p.t, "the worker is stopping", func() bool {
		log, _ := os.ReadFile(filepath.Join(p.Dir, "log"))
		return bytes.Contains(log, []byte("stopping"))
	})
}

func workOn(t *testing.T, a *agenttest.Agent, script string, flags ...string) *process {
	p := lyra(t, a.URL(), slices.Concat([]string{"work", "jobs"}, flags, []string{"--", "sh", "-c", script})...)
	log, err := os.Create(filepath.Join(p.Dir, "log"))
	check(t, err)
	t.Cleanup(func() { _ = log.Close() })
	p.Stderr = log
	p.start().awaitFile("started")
	return p
}

func TestCtrlCLetsTheJobFinishAndTakesNoMore(t *testing.T) {
	t.Parallel()
	a := agentWith(t, "one", "two")
	p := workOn(t, a, "touch started; while [ -e started ]; do sleep 0.02; done; cat")
	awaitStopping(p)
	check(t, os.Remove(filepath.Join(p.Dir, "started")))
	p.want(0, "")
	if left := a.Messages("jobs"); p.stdout.String() != "one" || len(left) != 1 || left[0].Deliveries != 0 {
		t.Fatalf("the job wrote %q, and the mailbox holds %+v", &p.stdout, left)
	}
}

func TestSecondCtrlCKillsTheJobAndItsChildren(t *testing.T) {
	t.Parallel()
	a := agentWith(t, "one")
	// The child holds standard output, so the wait ends only when the child has.
	p := workOn(t, a, "(touch started; while [ -e started ]; do sleep 0.02; done) & wait")
	p.WaitDelay = 0
	awaitStopping(p)
	p.ctrlC()
	p.want(exitFailure, "")
	wantStats(t, a, agenttest.Stats{Ready: 1})
}

func TestTakeKeepsAMessageThatItCannotWrite(t *testing.T) {
	t.Parallel()
	a := agentWith(t, "one")
	for _, args := range [][]string{{"take", "jobs"}, {"take", "jobs", "--follow"}} {
		r, w, err := os.Pipe()
		check(t, err)
		check(t, r.Close())
		p := lyra(t, a.URL(), args...)
		p.Stdout = w
		p.start().want(exitFailure, "was not acked: write /dev/stdout: broken pipe")
		check(t, w.Close())
		wantStats(t, a, agenttest.Stats{Ready: 1})
	}
}

func TestLinesFromAnOpenPipeGoInAtOnce(t *testing.T) {
	t.Parallel()
	a := agentWith(t)
	p := lyra(t, a.URL(), "put", "jobs", "--lines")
	input, err := p.StdinPipe()
	check(t, err)
	p.start()
	_, err = io.WriteString(input, "a\nunfinished")
	check(t, err)
	agenttest.Eventually(t, "the line is in", func() bool { return a.Stats("jobs").Ready == 1 })
	p.ctrlC()
	p.want(exitFailure, "1 line went in (go on with --from-line 2): interrupted")
	wantStats(t, a, agenttest.Stats{Ready: 1})
}

// acceptPut answers a put with a status, and returns the number of its messages.
func acceptPut(w http.ResponseWriter, r *http.Request, status int) int {
	body, _ := io.ReadAll(r.Body)
	messages, _, _ := codec.DecodeMsgpack(body, mailbox.DefaultLimits())
	w.WriteHeader(status)
	_, _ = fmt.Fprintf(w, `{"message_ids":[%s"id"]}`, strings.Repeat(`"id",`, len(messages)-1))
	return len(messages)
}

func TestPutAcceptedForAnotherAgent(t *testing.T) {
	t.Parallel()
	url := mock(t, func(w http.ResponseWriter, r *http.Request) { acceptPut(w, r, http.StatusAccepted) })
	for args, want := range map[string]string{
		"put jobs body --json":    `{"message_id":"id","queued":true}`,
		"put jobs --lines --json": `{"put":2,"queued":2,"uncertain":0}`,
	} {
		p := lyra(t, url, strings.Fields(args)...)
		p.Stdin = strings.NewReader("a\nb\n")
		if p.start().want(0, "to deliver when it does"); p.stdout.String() != want+"\n" {
			t.Errorf("%s: got %s, want %s", args, &p.stdout, want)
		}
	}
}

func TestPutWithoutAnAnswerIsNotRepeated(t *testing.T) {
	t.Parallel()
	var requests, accepted atomic.Int64
	url := mock(t, func(w http.ResponseWriter, r *http.Request) {
		if requests.Add(1) > 1 {
			panic(http.ErrAbortHandler)
		}
		accepted.Store(int64(acceptPut(w, r, http.StatusOK)))
	})
	p := lyra(t, url, "put", "jobs", "--lines")
	p.Stdin = strings.NewReader(strings.Repeat("line\n", 3*batchLines))
	p.start().want(exitFailure, "may have")
	if want := counted(int(accepted.Load()), "line") + " went in, and the next"; !strings.Contains(p.stderr.String(), want) {
		t.Errorf("got %q, want %q", &p.stderr, want)
	}
	lyra(t, url, "put", "jobs", "body").start().want(exitFailure, "may or may not have gone in")
	if n := requests.Load(); n != 3 {
		t.Errorf("there were %d requests, want 3", n)
	}
}

func TestAnotherServerIsNotTakenForAnAgent(t *testing.T) {
	t.Parallel()
	url := mock(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<html>") })
	for _, args := range []string{"ls", "put jobs body", "take jobs", "declare jobs", "backup file"} {
		lyra(t, url, strings.Fields(args)...).start().want(exitFailure, "is the HTTP port of a Lyra agent")
	}
}

func TestFailedBackupLeavesNothing(t *testing.T) {
	t.Parallel()
	proceed := make(chan bool, 1)
	url := mock(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/x-tar")
		w.Header().Set("Content-Length", "8")
		_, _ = io.WriteString(w, "half")
		_ = http.NewResponseController(w).Flush()
		select {
		case whole := <-proceed:
			if whole {
				_, _ = io.WriteString(w, "half")
			}
		case <-r.Context().Done():
		}
	})
	for _, c := range []struct {
		meanwhile  func(*process)
		want, left string
	}{
		{func(*process) { proceed <- false }, "broke off after 4 of 8 bytes", ""},
		{func(p *process) {
			check(t, os.WriteFile(filepath.Join(p.Dir, "copy.tar"), []byte("theirs"), 0o600))
			proceed <- true
		}, "copy.tar exists", "copy.tar=theirs"},
		{(*process).ctrlC, "interrupted", ""},
	} {
		p := lyra(t, url, "backup", "copy.tar").start()
		p.awaitFile("*.partial")
		c.meanwhile(p)
		p.want(exitFailure, c.want)
		entries, err := os.ReadDir(p.Dir)
		check(t, err)
		left := ""
		for _, entry := range entries {
			data, _ := os.ReadFile(filepath.Join(p.Dir, entry.Name()))
			left += entry.Name() + "=" + string(data)
		}
		if left != c.left {
			t.Errorf("%s: the directory holds %q, want %q", c.want, left, c.left)
		}
	}
}
