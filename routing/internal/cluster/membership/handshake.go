package membership

import (
	"errors"
	"io"
	"net"
	"time"

	"google.golang.org/grpc/credentials"

	"github.com/lyra-mq/lyra/routing/internal/cluster/throttle"
)

// peerTLS is the peer port's TLS. It takes direct streams out of gRPC's hands,
// and logs why a handshake failed, which gRPC keeps to itself.
type peerTLS struct {
	credentials.TransportCredentials // for the client's side
	server                           credentials.TransportCredentials
	handshakes                       *connLimit // admitted by the listener
	warnings                         *throttle.Log
	serveStream                      func(net.Conn)
}

func newPeerTLS(k keys, warnings *throttle.Log, serveStream func(net.Conn)) peerTLS {
	server := k.tls.Clone()
	server.NextProtos = []string{streamProtocol} // gRPC adds its own
	return peerTLS{credentials.NewTLS(k.tls), credentials.NewTLS(server), new(connLimit), warnings, serveStream}
}

func (p peerTLS) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	conn, info, err := p.server.ServerHandshake(raw)
	p.handshakes.release(raw)
	if err != nil && !errors.Is(err, io.EOF) { // A port check says nothing, and leaves.
		p.warnings.Warn("refused a connection to the peer port: it did not show this cluster's key",
			"from", raw.RemoteAddr().String(), "error", err)
	}
	if session, ok := info.(credentials.TLSInfo); ok && session.State.NegotiatedProtocol == streamProtocol {
		_ = raw.SetDeadline(time.Time{}) // gRPC set one for the handshake
		p.serveStream(conn)
		return nil, nil, credentials.ErrConnDispatched
	}
	return conn, info, err
}
