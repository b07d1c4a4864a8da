package main

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// hold runs until the test's directory is removed, so that a failed test leaves no process behind.
const hold = `while [ -e started ]; do sleep 0.05; done`

// family starts a child and, if asked, an orphan in a session of its own. Each process adds its ID to the file "pids".
func family(withDaemon bool) string {
	script := `touch started; echo $PPID >supervisor; echo $$ >>pids; sh -c 'echo $$ >>pids; ` + hold + `' &`
	if withDaemon {
		script += ` (setsid sh -c 'echo $$ >>pids; ` + hold + `' &);`
	}
	return script
}

func (p *process) awaitPIDs(file string, n int) (pids []int) {
	agenttest.Eventually(p.t, fmt.Sprintf("%s names %d processes", file, n), func() bool {
		text, _ := os.ReadFile(filepath.Join(p.Dir, file))
		pids = nil
		for field := range strings.FieldsSeq(string(text)) {
			pid, _ := strconv.Atoi(field)
			pids = append(pids, pid)
		}
		return len(pids) == n
	})
	return pids
}

// processStat returns a process's state and parent, or "" if there is no such process.
func processStat(pid string) (state, parent string) {
	stat, _ := os.ReadFile("/proc/" + pid + "/stat")
	_, _ = fmt.Sscan(string(stat[strings.LastIndexByte(string(stat), ')')+1:]), &state, &parent)
	return state, parent
}

func running(pid int) bool {
	state, _ := processStat(strconv.Itoa(pid))
	return state != "" && state != "Z"
}

func awaitEnd(t *testing.T, pids []int) {
	t.Helper()
	for _, pid := range pids {
		agenttest.Eventually(t, fmt.Sprint("process ", pid, " has ended"), func() bool { return !running(pid) })
	}
}

func TestNoJobOutlivesItsWorker(t *testing.T) {
	t.Parallel()
	a := agentWith(t)
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGABRT, syscall.SIGSEGV} {
		a.Want(http.StatusOK, http.MethodPut, "/mailbox/jobs", "body=job")
		p := workOn(t, a, family(true)+hold)
		pids := append(p.awaitPIDs("pids", 3), p.awaitPIDs("supervisor", 1)...)
		check(t, syscall.Kill(-p.Process.Pid, signal))
		awaitEnd(t, pids)
		_ = p.Wait()
	}
}

func TestJobDiesWithItsSupervisor(t *testing.T) {
	t.Parallel()
	a := agentWith(t, "one")
	p := workOn(t, a, family(false)+hold, "--backoff", "1h")
	pids := p.awaitPIDs("pids", 2)
	check(t, syscall.Kill(p.awaitPIDs("supervisor", 1)[0], syscall.SIGKILL))
	awaitEnd(t, pids)
	agenttest.Eventually(t, "the message is nacked", func() bool { return a.Stats("jobs").Delayed == 1 })
	p.ctrlC()
	p.want(0, "")
}

func TestWhatAJobLeavesInTheBackground(t *testing.T) {
	t.Parallel()
	for _, fails := range []bool{false, true} {
		a := agentWith(t, "one")
		p := workOn(t, a, family(true)+`until [ $(wc -l <pids) = 3 ]; do sleep 0.02; done; `+strconv.FormatBool(!fails), "--backoff", "1h")
		pids := p.awaitPIDs("pids", 3)[1:]
		agenttest.Eventually(t, "the message is settled", func() bool { return a.Stats("jobs").Leased == 0 })
		if running(pids[0]) == fails || running(pids[1]) == fails {
			t.Errorf("after a job that failed (%v), its processes run: %v, %v", fails, running(pids[0]), running(pids[1]))
		}
		p.ctrlC()
		if p.want(0, ""); running(pids[0]) || running(pids[1]) {
			t.Error("a process has outlived the worker")
		}
	}
}

// The test opens the job's standard input, and so reads what a process would that survived the worker.
func TestJobsInputIsWholeAfterTheWorkerDies(t *testing.T) {
	t.Parallel()
	const size = 1 << 20
	p := workOn(t, agentWith(t, strings.Repeat("x", size)), "echo $$ >pids; touch started; "+hold)
	input, err := os.Open(fmt.Sprintf("/proc/%d/fd/0", p.awaitPIDs("pids", 1)[0]))
	check(t, err)
	defer func() { _ = input.Close() }()
	check(t, p.Process.Kill())
	if n, err := io.Copy(io.Discard, input); n != size || err != nil {
		t.Errorf("read %d bytes of %d: %v", n, size, err)
	}
	check(t, os.Remove(filepath.Join(p.Dir, "started")))
	_ = p.Wait()
}

func TestNoZombiesAsPID1(t *testing.T) {
	t.Parallel()
	unshare := []string{"unshare", "--map-root-user", "--pid", "--fork", "--kill-child", "--mount-proc"}
	if out, err := exec.Command(unshare[0], append(unshare[1:], "true")...).CombinedOutput(); err != nil {
		t.Skipf("this test needs unshare and the right to make namespaces: %v %s", err, out)
	}
	a := agentWith(t, "one", "two", "three")
	p := lyra(t, a.URL(), "work", "jobs", "--timeout", "200ms", "--backoff", "1h", "--", "sh", "-c", "sleep 100 & setsid sleep 100 & wait")
	// The shell also leaves the worker a child that no job has started.
	p.Path, _ = exec.LookPath(unshare[0])
	p.Args = append(append(unshare, "sh", "-c", `sleep 0.1 & exec "$@"`, "sh"), p.Args...)
	p.start()
	agenttest.Eventually(t, "all jobs have timed out", func() bool { return a.Stats("jobs").Delayed == 3 })
	childrenOf := func(pid string) (children []string) {
		entries, _ := os.ReadDir("/proc")
		for _, entry := range entries {
			if _, parent := processStat(entry.Name()); parent == pid {
				children = append(children, entry.Name())
			}
		}
		return children
	}
	worker := childrenOf(strconv.Itoa(p.Process.Pid))[0]
	agenttest.Eventually(t, "the worker has no children, dead or alive", func() bool { return len(childrenOf(worker)) == 0 })
	check(t, p.Process.Kill())
	_ = p.Wait()
}
