package agenttest

import (
	"os"
	"path/filepath"
	"strconv"
	"testing"
)

// KeyFile writes a cluster key.
func KeyFile(t testing.TB, key string) string {
	path := filepath.Join(t.TempDir(), "cluster.key")
	if err := os.WriteFile(path, []byte(key), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// Member returns an agent of a cluster that is not running yet. It joins seed, unless that is nil.
func Member(t testing.TB, name string, seed *Agent) *Agent {
	a := New(t, "-cluster-key-file", KeyFile(t, "the key of the tests' cluster\n"))
	a.Name, a.Host, a.ClusterPort, a.PeerPort = name, "127.0.0.1", FreePort(t), FreePort(t)
	if seed != nil {
		a.Args = append(a.Args, seed.joinFlag()...)
	}
	return a
}

// joinFlag is the arguments with which another agent joins this one.
func (a *Agent) joinFlag() []string {
	return []string{"-join", a.Host + ":" + strconv.Itoa(a.ClusterPort)}
}

// Cluster starts an agent of each name, and waits until all know each other.
func Cluster(t testing.TB, names ...string) []*Agent {
	t.Helper()
	var agents []*Agent
	var seed *Agent
	for _, name := range names {
		seed = Member(t, name, seed)
		seed.Start()
		agents = append(agents, seed)
	}
	Converge(agents...)
	return agents
}

// Peer is a row of GET /agents.
type Peer struct {
	Name, Address, State string
	Mailboxes, Outbox    int
}

// Sees waits until the agent lists another of this name in this state, and returns its row.
func (a *Agent) Sees(name, state string) (row Peer) {
	a.t.Helper()
	Eventually(a.t, a.Name+" sees "+name+" "+state, func() bool {
		for _, row = range Get[[]Peer](a, "/agents") {
			if row.Name == name && row.State == state {
				return true
			}
		}
		return false
	})
	return row
}

// Converge waits until each agent sees each other alive, with all its mailboxes.
func Converge(agents ...*Agent) {
	for _, a := range agents {
		a.t.Helper()
		for _, other := range agents {
			Eventually(a.t, a.Name+" knows the mailboxes of "+other.Name, func() bool {
				seen, truth := a.Sees(other.Name, "alive"), other.Sees(other.Name, "alive")
				return seen.Mailboxes == truth.Mailboxes && seen.Address == truth.Address
			})
		}
	}
}
