package agenttest

import (
	"errors"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

// go test runs packages side by side, and an agent's ports are idle before it starts.
func TestAnIdlePortIsNotGivenToAnotherProcess(t *testing.T) {
	const variable = "AGENTTEST_RESERVED_PORT"
	if port, err := strconv.Atoi(os.Getenv(variable)); err == nil {
		if err := reserve(t, port); !errors.Is(err, syscall.EADDRINUSE) {
			t.Fatalf("reserving the other process's port gave %v", err)
		}
		return
	}
	port := FreePort(t)
	other := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
	other.Env = append(os.Environ(), variable+"="+strconv.Itoa(port))
	if out, err := other.CombinedOutput(); err != nil || !strings.Contains(string(out), "--- PASS") {
		t.Fatalf("the other process: %v\n%s", err, out)
	}
}
