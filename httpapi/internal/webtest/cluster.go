package webtest

import (
	"net"
	"net/netip"
	"testing"

	"github.com/lyra-mq/lyra/routing"
)

// Cluster returns a place on loopback for an agent that joins others.
func Cluster(t testing.TB, others ...*routing.ClusterConfig) *routing.ClusterConfig {
	t.Helper()
	config := &routing.ClusterConfig{Key: []byte("a secret for the tests")}
	for _, other := range others {
		config.Join = append(config.Join, other.Gossip.String())
	}
	for _, address := range []*netip.AddrPort{&config.Gossip, &config.Peer} {
		listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = listener.Close() }() // not sooner, or the two could be one
		*address = netip.MustParseAddrPort(listener.Addr().String())
	}
	return config
}
