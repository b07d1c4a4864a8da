package agenttest

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

func procFields(t testing.TB, pid int, file, after string) []string {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	if err != nil {
		t.Skipf("this needs Linux's /proc: %v", err)
	}
	_, rest, _ := strings.Cut(string(text), after)
	return strings.Fields(rest)
}

// Freeze sends SIGSTOP, and waits until every thread has stopped.
func (a *Agent) Freeze() {
	a.Signal(syscall.SIGSTOP)
	var status syscall.WaitStatus
	if _, err := syscall.Wait4(a.PID(), &status, syscall.WUNTRACED, nil); err != nil || !status.Stopped() {
		a.t.Fatalf("the agent did not stop: %v, %v", status, err)
	}
}

// Memory returns a figure of a process's in bytes: VmRSS, or VmHWM for its peak.
func Memory(t testing.TB, pid int, field string) int {
	kib, _ := strconv.Atoi(procFields(t, pid, "status", field+":")[0])
	return kib << 10
}

// Memory is the function Memory for the agent's process.
func (a *Agent) Memory(field string) int { return Memory(a.t, a.PID(), field) }

// FileSlots is the size of the agent's table of open files. That never shrinks, so it shows a peak.
func (a *Agent) FileSlots() int {
	slots, err := strconv.Atoi(procFields(a.t, a.PID(), "status", "FDSize:")[0])
	NoError(a.t, err)
	return slots
}

// CPU is the processor time that the agent has used, in steps of 10 ms.
func (a *Agent) CPU() time.Duration {
	fields := procFields(a.t, a.PID(), "stat", ") ")
	user, _ := strconv.Atoi(fields[11])
	system, _ := strconv.Atoi(fields[12])
	return time.Duration(user+system) * 10 * time.Millisecond
}
