package membership

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"sync/atomic"

	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
)

// streamProtocol is the ALPN name of a direct stream: a TLS connection to the
// peer port that carries no gRPC, and whose bytes are up to its user.
const streamProtocol = "lyra-replication"

// Dial opens a direct stream to an agent's last known address, whatever its
// state. The other end is known to have the cluster's key, but another agent may
// have taken over the address. ctx bounds only the dial. The caller closes the stream.
func (n *Node) Dial(ctx context.Context, identity string) (net.Conn, error) {
	p := n.Peer(identity)
	switch {
	case p.State == Unknown:
		return nil, fmt.Errorf("no agent with the identity %q is known", identity)
	case p.Level < wire.LevelReplication:
		return nil, fmt.Errorf("agent %q runs a release that cannot replicate", p.Name)
	}
	config := n.keys.tls.Clone()
	config.NextProtos = []string{streamProtocol}
	dialer := tls.Dialer{NetDialer: dialerFrom(n.config.Peer.Addr(), handshakeTimeout), Config: config}
	conn, err := dialer.DialContext(ctx, "tcp", p.Peer)
	if err != nil {
		return nil, fmt.Errorf("cannot reach agent %q: %w", p.Name, err)
	}
	return conn, nil
}

// HandleStreams has handle called, on a goroutine of its own, for each direct
// stream that another agent opens. Until then such streams are closed. handle
// owns the stream: not even Close ends it.
func (n *Node) HandleStreams(handle func(net.Conn)) { n.streams.handle.Store(&handle) }

// streamServer passes incoming direct streams to their handler.
type streamServer struct {
	handle atomic.Pointer[func(net.Conn)]
}

func (s *streamServer) serve(conn net.Conn) {
	if handle := s.handle.Load(); handle != nil {
		go (*handle)(conn)
	} else {
		_ = conn.Close()
	}
}
