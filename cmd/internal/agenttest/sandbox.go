package agenttest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// The variables by which a test process tells its sandboxed copy where it is.
const (
	outerNetVariable = "AGENTTEST_OUTER_NET"
	binDirVariable   = "AGENTTEST_BIN"
)

// Sandbox is network and mount namespaces of a test's own, in which it may cut
// links on loopback and fill disks without touching the host's.
type Sandbox struct{ t testing.TB }

// InSandbox runs body in a copy of the test process that has a Sandbox. t must
// be a top-level test. It is skipped where the tools or the rights are missing.
func InSandbox(t *testing.T, body func(Sandbox)) {
	network, _ := os.Readlink("/proc/self/ns/net")
	if outer := os.Getenv(outerNetVariable); outer != "" {
		if network == "" || network == outer {
			t.Fatal("this process is not in a network namespace of its own")
		}
		s := Sandbox{t}
		s.run("ip", "link", "set", "lo", "up")
		s.run("nft", "add table inet test; add chain inet test cuts { type filter hook input priority 0; }")
		body(s)
		return
	}

	unshare := []string{"--net", "--mount"}
	if os.Geteuid() != 0 {
		unshare = append(unshare, "--map-root-user")
	}
	if out, err := exec.Command("unshare", append(unshare, "sh", "-c", "ip link && nft list tables")...).CombinedOutput(); err != nil {
		t.Skipf("this test needs Linux with unshare, ip and nft, and the right to make namespaces: %v %s", err, out)
	}
	bin := filepath.Dir(Binary(t, "lyrad"))
	args := append(append(unshare, os.Args...), "-test.run=^"+t.Name()+"$", "-test.count=1", "-test.v", "-test.testlogfile=")
	cmd := exec.CommandContext(t.Context(), "unshare", args...)
	cmd.Env = append(os.Environ(), outerNetVariable+"="+network, binDirVariable+"="+bin)
	out, err := cmd.CombinedOutput()
	// Indented, so that nothing takes the copy's lines for this process's.
	t.Log("in the sandbox:\n| " + strings.ReplaceAll(string(out), "\n", "\n| "))
	if err != nil || !strings.Contains(string(out), "--- PASS: "+t.Name()) {
		t.Fatalf("the test failed in the sandbox: %v", err)
	}
}

func (s Sandbox) run(name string, args ...string) {
	s.t.Helper()
	if out, err := exec.Command(name, args...).CombinedOutput(); err != nil {
		s.t.Fatalf("%s %v: %v\n%s", name, args, err, out)
	}
}

// Members returns agents of one cluster that are not running yet. Each has a
// loopback address of its own for the cluster's traffic, and joins all the others,
// so that it finds them again after it has lost its disk.
func (s Sandbox) Members(names ...string) (agents []*Agent) {
	for i, name := range names {
		a := Member(s.t, name, nil)
		a.Host = fmt.Sprint("127.0.1.", i+1)
		for _, other := range agents {
			a.Args, other.Args = append(a.Args, other.joinFlag()...), append(other.Args, a.joinFlag()...)
		}
		agents = append(agents, a)
	}
	return agents
}

// Cut silently drops what one agent sends to another. Clients still reach both.
func (s Sandbox) Cut(from, to *Agent) { s.CutAll([]*Agent{from}, []*Agent{to}) }

// CutAll is Cut for each of some agents and each of others, all at the same moment.
func (s Sandbox) CutAll(from, to []*Agent) {
	var rules []string
	for _, sender := range from {
		for _, receiver := range to {
			rules = append(rules, "add rule inet test cuts ip saddr "+sender.Host+" ip daddr "+receiver.Host+" drop")
		}
	}
	s.run("nft", strings.Join(rules, "; "))
}

// Heal undoes every Cut.
func (s Sandbox) Heal() { s.run("nft", "flush chain inet test cuts") }

// SmallDisk moves an agent that has not run yet to a file system of its own,
// and returns where that is mounted.
func (s Sandbox) SmallDisk(a *Agent, bytes int) string {
	disk := filepath.Dir(a.Dir)
	s.run("mount", "-t", "tmpfs", "-o", fmt.Sprint("size=", bytes), "tmpfs", disk)
	s.t.Cleanup(func() { s.run("umount", "--lazy", disk) })
	return disk
}

// Grow gives a SmallDisk a new size.
func (s Sandbox) Grow(disk string, bytes int) {
	s.run("mount", "-o", fmt.Sprint("remount,size=", bytes), disk)
}

// Shrink leaves a SmallDisk about this many bytes free, until the next Grow.
func (s Sandbox) Shrink(disk string, free int) {
	var usage syscall.Statfs_t
	if err := syscall.Statfs(disk, &usage); err != nil {
		s.t.Fatal(err)
	}
	s.Grow(disk, int(usage.Blocks-usage.Bfree)*int(usage.Bsize)+free)
}
