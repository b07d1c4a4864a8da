package main_test

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

func TestSalvageKeepsAllButTheDamagedMessage(t *testing.T) {
	t.Parallel()
	a := agenttest.Start(t)
	a.Want(200, "POST", "/mailbox/jobs", "")
	a.Want(200, "POST", "/mailbox/unharmed", "")
	for _, body := range []string{"before", "damaged", "after"} {
		a.Want(200, "PUT", "/mailbox/jobs", "body="+body)
		a.Want(200, "PUT", "/mailbox/unharmed", "body=x")
	}
	held := a.Messages("jobs")
	salvaged := agenttest.New(t, "-salvage", a.Dir)
	wantOneLine(t, salvaged, "locked")
	a.Kill()

	logs, _ := filepath.Glob(filepath.Join(a.Dir, "db", "*.log"))
	data, err := os.ReadFile(logs[len(logs)-1])
	noError(t, err)
	noError(t, os.WriteFile(logs[len(logs)-1], bytes.Replace(data, []byte("damaged"), []byte("DAMAGED"), 1), 0o600))
	wantOneLine(t, a, "damaged")

	status, out := salvaged.Run()
	if status != 0 || !strings.Contains(out, `mailbox "jobs" lost the message `+held[1].ID) || strings.Contains(out, "unharmed") {
		t.Fatalf("status %d, and\n%s", status, out)
	}
	salvaged.Args = nil
	salvaged.Start()
	salvaged.Want(200, "PUT", "/mailbox/jobs", "body=new")
	salvaged.ComesToHold("jobs", "before", "after", "new")
	salvaged.ComesToHold("unharmed", "x", "x", "x")
	if got := salvaged.Messages("jobs")[1].ID; got != held[2].ID {
		t.Errorf("the message %s is now %s", held[2].ID, got)
	}
}
