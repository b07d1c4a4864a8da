//go:build unix

package main

import (
	"net/http"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

func TestPutForAnAbsentAgentAndForgetIt(t *testing.T) {
	t.Parallel()
	key, nowhere := filepath.Join(t.TempDir(), "key"), agenttest.Address(agenttest.FreePort(t))
	lyra(t, nowhere, "keygen", key).start().want(0, "")
	member := func(name string, port int, more ...string) *agenttest.Agent {
		return agenttest.Start(t, append(more, "-name", name, "-cluster-key-file", key, "-advertise", "127.0.0.1",
			"-cluster-port", strconv.Itoa(port), "-peer-port", strconv.Itoa(agenttest.FreePort(t)))...)
	}
	port := agenttest.FreePort(t)
	alpha, beta := member("alpha", port), member("beta", agenttest.FreePort(t), "-join", agenttest.Address(port))
	awaitRow := func(pattern string) {
		row := regexp.MustCompile("(?m)^beta +127.0.0.1:[0-9]+ +" + pattern + "$")
		agenttest.Eventually(t, "lyra agents shows "+pattern, func() bool {
			p := lyra(t, alpha.URL(), "agents").start()
			p.want(0, "")
			return row.Match(p.stdout.Bytes())
		})
	}
	beta.Want(http.StatusOK, http.MethodPost, "/mailbox/jobs", "")
	awaitRow("alive +1 +0")
	lyra(t, alpha.URL(), "take", "jobs").start().want(exitFailure, "point --url or LYRA_URL at that agent")
	wantOutput(t, alpha.URL(), "abandon jobs", exitFailure, "", `lives on agent "beta"`)
	wantOutput(t, alpha.URL(), "abandon jobs --if-exists", exitFailure, "", `lives on agent "beta"`)
	wantOutput(t, alpha.URL(), "ls", 0, "", "such as jobs on beta; see lyra ls --all")
	wantOutput(t, alpha.URL(), "ls job", 0, "", "such as jobs on beta; see lyra ls --all")
	wantOutput(t, alpha.URL(), "ls mail", 0, "", `no mailbox has "mail" in its name`)
	wantOutput(t, alpha.URL(), "ls --all", 0, "NAME  AGENTS\njobs  beta\n", "")
	lyra(t, alpha.URL(), "agents", "forget", "beta").start().want(exitFailure, "beta")

	beta.Stop()
	lyra(t, alpha.URL(), "put", "jobs", "body").start().want(0, "to deliver when it does")
	awaitRow("(left|dead) +1 +1")
	lyra(t, alpha.URL(), "agents", "forget", "beta").start().want(0, "")
	agenttest.Eventually(t, "beta is forgotten", func() bool {
		return !strings.Contains(alpha.Want(http.StatusOK, http.MethodGet, "/agents", "").Body, "beta")
	})
}

func TestListingTheClusterNamesTheAgentsOfEachMailbox(t *testing.T) {
	if testing.Short() {
		t.Skip("starts a cluster")
	}
	t.Parallel()
	agents := agenttest.Cluster(t, "a", "b")
	for _, a := range agents {
		a.Want(http.StatusOK, http.MethodPost, "/mailbox/both", "")
		a.Want(http.StatusOK, http.MethodPost, "/mailbox/only-"+a.Name, "")
	}
	agenttest.Converge(agents...)
	for _, a := range agents {
		wantOutput(t, a.URL(), "ls --all", 0, "NAME    AGENTS\nboth    a b\nonly-a  a\nonly-b  b\n", "")
	}
}
