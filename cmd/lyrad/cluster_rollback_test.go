package main_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
	"github.com/lyra-mq/lyra/mailbox/store"
)

// These are the tests of data directories that go back in time, or run twice.

// snapshotOf copies a stopped agent's directory, and returns a function that puts the copy back.
func snapshotOf(t *testing.T, a *agenttest.Agent) (rollBack func()) {
	snapshot := filepath.Join(t.TempDir(), "snapshot")
	noError(t, os.CopyFS(snapshot, os.DirFS(a.Dir)))
	return func() {
		noError(t, os.RemoveAll(a.Dir))
		noError(t, os.CopyFS(a.Dir, os.DirFS(snapshot)))
	}
}

// webAndHub starts two agents, of which hub has the mailbox jobs.
func webAndHub(t *testing.T, settings string) (web, hub *agenttest.Agent) {
	agents := agenttest.Cluster(t, "hub", "web")
	agents[0].Want(200, "POST", "/mailbox/jobs", settings)
	agenttest.Converge(agents...)
	return agents[1], agents[0]
}

func TestClusterASenderThatGoesBackLosesNoPut(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	web, hub := webAndHub(t, "")
	want := web.PutNumbered("first", 3)
	web.Stop()
	rollBack := snapshotOf(t, web)

	// The next run's clock is a day ahead of the snapshot's, so the one after it has a lower Boot.
	disk, err := store.Open(store.Options{Dir: web.Dir, Wall: func() time.Time { return time.Now().Add(24 * time.Hour) }})
	noError(t, err)
	noError(t, disk.Sync(disk.NewBatch()))
	noError(t, disk.Close())
	web.Start()
	want = append(want, web.PutNumbered("second", 20)...)
	agenttest.Drained(web)
	web.Stop()

	rollBack()
	web.Start()
	want = append(want, web.PutNumbered("third", 25)...)
	hub.ComesToHold("jobs", want...)

	web.Want(200, "POST", "/mailbox/replies", "")
	agenttest.Converge(web, hub)
	hub.Accept("PUT", "/mailbox/replies", "body=back")
	web.ComesToHold("replies", "back")
}

func TestClusterAReceiverThatGoesBackTakesFurtherPuts(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	web, hub := webAndHub(t, "")
	want := web.PutNumbered("first", 3)
	agenttest.Drained(web)
	hub.Stop()
	rollBack := snapshotOf(t, hub)
	hub.Start()
	hub.Want(200, "POST", "/mailbox/later", "")
	agenttest.Converge(web, hub)
	web.PutNumbered("undone", 5)
	agenttest.Drained(web)
	hub.Stop()

	want = append(want, web.PutNumbered("queued", 5)...)
	rollBack()
	hub.Start()
	want = append(want, web.PutNumbered("last", 5)...)
	hub.ComesToHold("jobs", want...)
	agenttest.Converge(web, hub)
	web.Want(404, "PUT", "/mailbox/later", "body=x")
}

func TestClusterATwinIsRefusedOrLosesNoPut(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	web, hub := webAndHub(t, "")
	want := web.PutNumbered("first", 3)
	web.Stop()
	twin := agenttest.Member(t, "web", hub)
	noError(t, os.CopyFS(twin.Dir, os.DirFS(web.Dir)))
	web.Start()
	agenttest.Converge(web, hub)

	// The twin cannot find an agent that is paused, so both come to run.
	web.Signal(syscall.SIGSTOP)
	twin.Start()
	web.Signal(syscall.SIGCONT)
	for i, agent := range []*agenttest.Agent{twin, web, twin, web} {
		want = append(want, agent.PutNumbered(fmt.Sprint("round", i, "-"), 5)...)
		hub.ComesToHold("jobs", want...)
	}
	agenttest.Eventually(t, "a log tells of the twin", func() bool {
		return strings.Contains(web.Log()+twin.Log(), "another agent runs on a copy of this data directory")
	})
	agenttest.Drained(web, twin)
	twin.Stop()
	agenttest.Converge(web, hub)

	// On a loaded machine the twin's one probe may come too late. A port that is
	// taken then makes it exit all the same.
	twin.HTTPPort = web.HTTPPort
	agenttest.Eventually(t, "the twin is refused", func() bool {
		_, out := twin.Run()
		return strings.Contains(out, "already runs on a copy of this data directory")
	})
	agenttest.Converge(web, hub)
	hub.ComesToHold("jobs", append(want, web.PutNumbered("last", 3)...)...)
}

func TestClusterARestoreKeepsAMessageThatWasRefusedLater(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	t.Parallel()
	web, hub := webAndHub(t, `{"max_body_bytes":5}`)
	hub.Stop()
	for _, body := range []string{"1", "too+long", "2", "longer+still", "3"} {
		web.Want(202, "PUT", "/mailbox/jobs", "body="+body)
	}
	backup := tempFile(t, "backup.tar", web.Want(200, "GET", "/backup", "").Body)
	hub.Start()
	settled := func() {
		t.Helper()
		agenttest.Drained(web)
		hub.ComesToHold("jobs", "1", "2", "3")
		web.ComesToHold(":undeliverable", "too long", "longer still")
	}
	settled()

	web.Stop()
	noError(t, os.RemoveAll(web.Dir))
	if status, out := agenttest.New(t, "-restore", backup, "-data-dir", web.Dir).Run(); status != 0 {
		t.Fatal(out)
	}
	web.Start()
	settled()
}
