package routing

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/lyra-mq/lyra/mailbox"
)

// freePort returns a loopback address that was free a moment ago.
func freePort(t *testing.T) netip.AddrPort {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	check(t, l.Close())
	return netip.MustParseAddrPort(l.Addr().String())
}

func TestListClusterNamesTheAgentsOfEachMailbox(t *testing.T) {
	if testing.Short() {
		t.Skip("starts a cluster")
	}
	key := []byte(strings.Repeat("k", 32))
	a := startExchangeRig(t, Config{Name: "a", Cluster: &ClusterConfig{Key: key, Gossip: freePort(t), Peer: freePort(t)}})
	a.fill("both", 1)
	a.fill("only-a", 1)
	join := []string{a.config.Cluster.Gossip.String()}
	b := startExchangeRig(t, Config{Name: "b", Cluster: &ClusterConfig{Key: key, Gossip: freePort(t), Peer: freePort(t), Join: join}})
	b.declare("both", mailbox.Settings{})
	b.declare("only-b", mailbox.Settings{})
	for _, agent := range []*exchangeRig{a, b} {
		agent.until("all mailboxes are listed", func() bool {
			return fmt.Sprint(agent.ListCluster()) == "[{both [a b]} {only-a [a]} {only-b [b]}]"
		})
	}
}
