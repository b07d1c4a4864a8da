package main_test

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"
)

func TestTheDocsCommandsWork(t *testing.T) {
	t.Parallel()
	needPrograms(t, "curl")
	bin := t.TempDir()
	readme, r := shellBlocks(t, "README.md"), newReader(t, bin)
	if len(readme) != 6 {
		t.Fatalf("the README has %d blocks of commands, and this test runs 6", len(readme))
	}
	install, start, _ := strings.Cut(readme[0], "\n")
	walk, worker, sqs, hosts, test := readme[1], readme[2], readme[3], readme[4], readme[5]
	r.run(repository, install)
	r.run(repository, "grep -Fx '"+strings.TrimSpace(test)+"' .ci/run")

	dir := t.TempDir()
	r.startAgents(dir, start, 1)
	r.run(dir, walk+"curl localhost:8477/mailbox/jobs/stats", `{"sum":"1+2"}`, `"acks":1`)
	r.work(dir, worker, "jobs", `{"sum":"3+4"}`)

	t.Run("SQS", func(t *testing.T) {
		if exec.Command("aws", "--version").Run() != nil {
			t.Skip("this test needs the aws command")
		}
		(&reader{t, r.ports, r.env}).run(dir, sqs+"lyra take jobs", "MessageId", `{"sum":"5+6"}`)
	})

	t.Run("three hosts", func(t *testing.T) {
		r, dir := newReader(t, bin), t.TempDir()
		lines := strings.SplitN(strings.ReplaceAll(hosts, "host1:", "127.0.0.1:"), "\n", 3)
		r.run(dir, lines[0])
		// Variables stand in for what would differ between hosts.
		agent, _, _ := strings.Cut(lines[1], "#")
		script := "export LYRA_ADVERTISE=127.0.0.1 LYRA_PORT=0 LYRA_LINE_PORT=0 LYRA_TASKFLUX_PORT=0\n"
		for i, base := range []int{8470, 8480, 8490} {
			script += fmt.Sprintf("LYRA_NAME=host%d LYRA_DATA_DIR=%[1]d LYRA_CLUSTER_PORT=%d LYRA_HTTP_PORT=%d LYRA_PEER_PORT=%d %s &\n",
				i+1, base+6, base+7, base+8, agent)
		}
		r.startAgents(dir, script, 3)
		r.run(dir, lines[2]+"lyra --url localhost:8487 stats jobs --json", `"replicas":["host1","host2","host3"]`)
	})

	t.Run("cluster.md", func(t *testing.T) {
		r, dir, cluster := newReader(t, bin), t.TempDir(), shellBlocks(t, "docs/cluster.md")
		r.startAgents(dir, cluster[0], 3)
		r.run(dir, cluster[1], "hello")
	})
}
