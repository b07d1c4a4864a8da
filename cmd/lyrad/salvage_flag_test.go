package main_test

import (
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

func TestTheSalvageFlagFillsTheDataDirectory(t *testing.T) {
	t.Parallel()
	old := agenttest.Start(t)
	old.Want(200, "POST", "/mailbox/jobs", "")
	old.Want(200, "PUT", "/mailbox/jobs", "body=x")
	old.Kill()
	a := agenttest.New(t, "-salvage", old.Dir)
	if status, out := a.Run(); status != 0 {
		t.Fatalf("status %d and %q", status, out)
	}
	a.Args = nil
	a.Start()
	if got := a.Messages("jobs"); len(got) != 1 || string(got[0].Body) != "x" {
		t.Errorf("got %+v", got)
	}
}
