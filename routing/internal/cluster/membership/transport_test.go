package membership

import (
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/lyra-mq/lyra/routing/internal/cluster/throttle"
	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
)

// Only one test of a process can start a transport: that sets gRPC's global logger.
func TestADroppedLinkIsNotDialled(t *testing.T) {
	listen := func() (*net.TCPListener, Link) {
		l := must(net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}))
		t.Cleanup(func() { _ = l.Close() })
		return l, newLink(wire.Member{Peer: l.Addr().String()}, 0)
	}
	accepts := func(l *net.TCPListener, within time.Duration) bool {
		_ = l.SetDeadline(time.Now().Add(within))
		conn, err := l.Accept()
		return err == nil && conn.Close() == nil
	}
	oldPort, dropped := listen()
	newPort, current := listen()

	asked := make(chan struct{})
	tell := sync.OnceFunc(func() { close(asked) })
	tr := newTransport(quiet, throttle.New(quiet))
	err := tr.listen(netip.MustParseAddrPort("127.0.0.1:0"), must(deriveKeys([]byte("a secret for the tests"))), func(l Link) bool {
		tell()
		return l == current
	}, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer tr.close()

	tr.send(dropped, &wire.Envelope{})
	select {
	case <-asked:
	case <-time.After(patience):
		t.Fatal("the transport did not ask whether the link is in use")
	}
	if tr.send(current, &wire.Envelope{}); !accepts(newPort, patience) {
		t.Error("the current link was not dialled")
	}
	if accepts(oldPort, 50*time.Millisecond) {
		t.Error("the dropped link was dialled")
	}
}
