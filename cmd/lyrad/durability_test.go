package main_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

// jobLoad puts, takes and acks over HTTP, and remembers what it was told.
type jobLoad struct {
	agent   *agenttest.Agent
	answers atomic.Int64
	next    atomic.Int64

	mu                 sync.Mutex
	ids                map[string]string // of confirmed puts, by body
	put, acking, acked map[string]bool
}

func newJobLoad(a *agenttest.Agent) *jobLoad {
	a.Want(200, "POST", "/mailbox/jobs", "")
	return &jobLoad{agent: a, ids: map[string]string{}, put: map[string]bool{}, acking: map[string]bool{}, acked: map[string]bool{}}
}

func (l *jobLoad) note(set map[string]bool, body string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	set[body] = true
	l.answers.Add(1)
}

// run returns a function that waits for the workers, who stop when the agent does.
func (l *jobLoad) run(t *testing.T, answers int) (wait func()) {
	var workers sync.WaitGroup
	for range 8 {
		workers.Go(func() {
			for l.cycle() == nil {
			}
		})
	}
	target := l.answers.Load() + int64(answers)
	agenttest.Eventually(t, "the load has run", func() bool { return l.answers.Load() >= target })
	return workers.Wait
}

func (l *jobLoad) cycle() error {
	n := l.next.Add(1)
	body := fmt.Sprint(n, strings.Repeat(".", int(n%3)*700))
	reply, err := l.agent.Try("PUT", "/mailbox/jobs", "body="+body)
	if err != nil || reply.Status != 200 {
		return fmt.Errorf("put: %d %w", reply.Status, err)
	}
	l.note(l.put, body)
	l.mu.Lock()
	l.ids[body] = reply.Body
	l.mu.Unlock()
	if n%4 == 0 { // a backlog grows
		return nil
	}
	var m agenttest.Message
	if reply, err = l.agent.Try("GET", "/mailbox/jobs", ""); err != nil || json.Unmarshal([]byte(reply.Body), &m) != nil || m.ID == "" {
		return err
	}
	l.note(l.acking, string(m.Body))
	if reply, err = l.agent.Try("DELETE", "/message/"+m.ID, ""); err == nil && reply.Status == 200 {
		l.note(l.acked, string(m.Body))
	}
	return err
}

// confirmed returns the puts and the acks that have been confirmed so far.
func (l *jobLoad) confirmed() (put, acked map[string]bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return maps.Clone(l.put), maps.Clone(l.acked)
}

// verify checks an agent against the puts and acks that were confirmed.
func (l *jobLoad) verify(t *testing.T, a *agenttest.Agent, put, acked map[string]bool) {
	t.Helper()
	held := map[string]bool{}
	for _, m := range a.Messages("jobs") {
		body := string(m.Body)
		if id, known := l.ids[body]; held[body] || acked[body] || known && !strings.Contains(id, m.ID) {
			t.Fatalf("%.12q is there twice, is back after its ack, or has another ID", body)
		}
		held[body] = true
	}
	for body := range put {
		if !held[body] && !l.acking[body] {
			t.Fatalf("%.12q was confirmed, and is lost", body)
		}
	}
	if ids := slices.Sorted(maps.Values(l.ids)); len(slices.Compact(ids)) != len(l.ids) {
		t.Fatal("an ID was issued twice")
	}
}

func TestSIGKILLKeepsWhatWasConfirmed(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	a, rng := agenttest.Start(t), rand.New(rand.NewPCG(1, 1))
	load := newJobLoad(a)
	for range 10 {
		wait := load.run(t, 100+rng.IntN(600))
		a.Kill()
		wait()
		a.Start()
		load.verify(t, a, load.put, load.acked)
	}
}

func TestALongJobSurvivesSIGKILL(t *testing.T) {
	t.Parallel()
	a := agenttest.Start(t)
	a.Want(200, "POST", "/mailbox/jobs", "")
	a.Want(200, "PUT", "/mailbox/jobs", "body=long")
	syncs := metricOf(t, a, "lyra_sync_seconds_count")
	m := agenttest.Get[agenttest.Message](a, "/mailbox/jobs?lease=1h")
	agenttest.Eventually(t, "the lease is written down", func() bool { return metricOf(t, a, "lyra_sync_seconds_count") > syncs })
	a.Kill()
	a.Start()
	a.Want(204, "GET", "/mailbox/jobs", "")
	a.Want(200, "DELETE", "/message/"+m.ID+"?delivery=1", "")
}

func TestBackupUnderLoadRoundTrips(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	a := agenttest.Start(t)
	load := newJobLoad(a)
	wait := load.run(t, 1000)
	put, acked := load.confirmed()
	backup := tempFile(t, "backup.tar", a.Want(200, "GET", "/backup", "").Body)
	a.Want(200, "GET", "/backup", "")
	more := load.run(t, 300)
	a.Kill()
	wait()
	more()

	restored := agenttest.New(t, "-restore", backup)
	if status, out := restored.Run(); status != 0 {
		t.Fatal(out)
	}
	wantOneLine(t, restored, "not empty")
	restored.Args = nil
	restored.Start()
	load.verify(t, restored, put, acked)

	// The original went on after the backup. Its IDs are not issued again, and ack nothing here.
	load.agent = restored
	wait = load.run(t, 600)
	restored.Kill()
	wait()
	restored.Start()
	load.verify(t, restored, put, acked)
}

func TestARestoredAgentReusesNoOutboxPosition(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	agents := agenttest.Cluster(t, "a", "b")
	a, b := agents[0], agents[1]
	b.Want(200, "POST", "/mailbox/jobs", "")
	agenttest.Converge(a, b)
	b.Stop()
	a.Want(202, "PUT", "/mailbox/jobs", "body=in+the+backup")
	backup := tempFile(t, "backup.tar", a.Want(200, "GET", "/backup", "").Body)
	a.Stop() // which skips a block of positions, as the restored agent will
	a.Start()
	b.Start()
	a.Accept("PUT", "/mailbox/jobs", "body=after+it")
	agenttest.Drained(a)
	a.Kill()

	noError(t, os.RemoveAll(a.Dir))
	restore := agenttest.New(t, "-restore", backup, "-data-dir", a.Dir)
	if status, out := restore.Run(); status != 0 {
		t.Fatal(out)
	}
	a.Start()
	a.Accept("PUT", "/mailbox/jobs", "body=restored")
	agenttest.Drained(a)
	b.ComesToHold("jobs", "in the backup", "after it", "restored")
}

func TestAWriteErrorEndsTheAgentWithOneLine(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	agenttest.InSandbox(t, func(sandbox agenttest.Sandbox) {
		for _, size := range []int{100_000, 6 << 20} { // the second gets a log of its own
			a := agenttest.New(t, "-min-free-disk", "0")
			disk := sandbox.SmallDisk(a, 40<<20)
			a.Start()
			a.Want(200, "POST", "/mailbox/jobs", "")
			random, confirmed := make([]byte, size), 0
			for rng := rand.NewChaCha8([32]byte{}); ; confirmed++ {
				_, _ = rng.Read(random)
				reply, err := a.Try("POST", "/messages/jobs", string(random))
				if reply.Status == 507 { // the floor saw it coming, so take away what it counts on
					_ = os.WriteFile(filepath.Join(disk, "ballast"), make([]byte, 40<<20), 0o600)
					a.Signal(syscall.SIGTERM)
				}
				if err != nil || reply.Status != 201 {
					break
				}
			}
			if status, log := a.Wait(), a.Log(); status > 1 || status == 1 && !strings.Contains(log, "no space left") {
				t.Errorf("status %d, and\n%s", status, log)
			}
			sandbox.Grow(disk, 400<<20)
			a.Start()
			if held := a.Stats("jobs").Ready; held < confirmed || confirmed == 0 {
				t.Errorf("%d puts were confirmed, and %d are there", confirmed, held)
			}
			a.Kill()
		}
	})
}

func TestCheckAndStartReportDamage(t *testing.T) {
	t.Parallel()
	a := agenttest.Start(t)
	a.Want(200, "POST", "/mailbox/jobs", "")
	a.Want(200, "PUT", "/mailbox/jobs", "body=precious")
	checker := agenttest.New(t, "-check", "-data-dir", a.Dir)
	wantOneLine(t, checker, "locked")
	a.Stop()
	if status, out := checker.Run(); status != 0 || !strings.Contains(out, "1 messages") {
		t.Errorf("a sound directory: %d %s", status, out)
	}

	logs, _ := filepath.Glob(filepath.Join(a.Dir, "db", "*.log"))
	data, err := os.ReadFile(logs[len(logs)-1])
	noError(t, err)
	noError(t, os.WriteFile(logs[len(logs)-1], []byte(strings.Replace(string(data), "precious", "prescous", 1)), 0o600))
	if status, out := checker.Run(); status != 1 || !strings.Contains(out, "was confirmed") {
		t.Errorf("a damaged directory: %d %s", status, out)
	}
	wantOneLine(t, a, "damaged")
}
