package membership

import (
	"context"
	"net"
	"net/netip"
	"time"

	"github.com/hashicorp/memberlist"
)

// gossipSockets is memberlist's transport, but it dials from the advertised
// address, and bounds the incoming connections.
type gossipSockets struct {
	*memberlist.NetTransport
	source   netip.Addr
	admitted chan net.Conn
	stop     context.CancelFunc
}

func newGossipSockets(plain *memberlist.NetTransport, source netip.Addr) gossipSockets {
	ctx, stop := context.WithCancel(context.Background())
	g := gossipSockets{plain, source, make(chan net.Conn), stop}
	go g.admit(ctx)
	return g
}

func (g gossipSockets) admit(ctx context.Context) {
	var limit connLimit
	for {
		select {
		case conn := <-g.NetTransport.StreamCh():
			limit.admit(conn)
			select {
			case g.admitted <- limitedConn{conn, &limit}:
			case <-ctx.Done():
				_ = conn.Close()
			}
		case <-ctx.Done():
			return
		}
	}
}

func (g gossipSockets) StreamCh() <-chan net.Conn { return g.admitted }

func (g gossipSockets) Shutdown() error {
	defer g.stop() // Until the listener has ended, it needs a taker for what it accepts.
	return g.NetTransport.Shutdown()
}

func (g gossipSockets) DialAddressTimeout(to memberlist.Address, timeout time.Duration) (net.Conn, error) {
	return dialerFrom(g.source, timeout).Dial("tcp", to.Addr)
}
