package membership

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/asynkron/protoactor-go/remote"
	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/lyra-mq/lyra/actors"
	"github.com/lyra-mq/lyra/routing/internal/cluster/throttle"
	"github.com/lyra-mq/lyra/routing/internal/cluster/wire"
)

const (
	routerName       = "router"
	handshakeTimeout = 5 * time.Second
	// pingAfter is gRPC's minimum. It ends a connection that a partition has left hanging.
	pingAfter = 10 * time.Second
	// flowWindow is fixed, which also spares gRPC's measuring pings.
	flowWindow = 4 << 20
)

// transport carries envelopes between router actors, at most once, over
// Proto.Actor remote. It has an actor system of its own, because starting a
// remote changes its system's address under the actors that run there.
type transport struct {
	system   *actor.ActorSystem
	remote   *remote.Remote
	server   *grpc.Server
	warnings *throttle.Log
	ctx      context.Context // of outgoing connections
	cancel   context.CancelFunc
}

func newTransport(log *slog.Logger, warnings *throttle.Log) *transport {
	t := &transport{system: actors.NewSystem(log), warnings: warnings}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	return t
}

// Link names a connection to another agent: a label, a slash and its address.
//
// Proto.Actor keeps one endpoint for each address. After a failed dial that
// endpoint sleeps for 2 s, drops what it was sent, and then removes whatever
// endpoint has its address. A new label gives a new endpoint, at once and out
// of the old one's reach.
type Link string

func newLink(to wire.Member, generation int) Link {
	return Link(fmt.Sprintf("%x.%d/%s", to.Boot, generation, to.Peer))
}

func (t *transport) send(to Link, e *wire.Envelope) {
	if t.ctx.Err() == nil {
		t.remote.SendMessage(actor.NewPID(string(to), routerName), nil, wrapperspb.Bytes(wire.Encode(e)), nil, -1)
	}
}

func (t *transport) drop(l Link) {
	t.system.EventStream.Publish(&remote.EndpointTerminatedEvent{Address: string(l)})
}

func (t *transport) spawnRouter(r actor.Actor, lost func(Link)) (*actor.PID, error) {
	t.system.EventStream.Subscribe(func(event any) {
		if e, ok := event.(*remote.EndpointTerminatedEvent); ok {
			lost(Link(e.Address))
		}
	})
	root := t.system.Root.Copy().WithGuardian(actor.NewRestartingStrategy())
	return root.SpawnNamed(actor.PropsFromProducer(func() actor.Actor { return r }), routerName)
}

func (t *transport) listen(address netip.AddrPort, k keys, inUse func(Link) bool, serveStream func(net.Conn)) error {
	listener, err := net.Listen("tcp", address.String())
	if err != nil {
		return errListen("peer-port", address, err)
	}
	secure := newPeerTLS(k, t.warnings, serveStream)
	if err := t.startSending(address, secure, inUse); err != nil {
		return errors.Join(err, listener.Close())
	}
	router := t.system.NewLocalPID(routerName)
	deliver := func(data *wrapperspb.BytesValue) { t.system.Root.Send(router, data) }
	t.server = peerServer{systemID: t.system.ID, deliver: deliver}.serve(listener, secure)
	return nil
}

// startSending starts Proto.Actor's remote. That insists on a server of its own, which gets any free port and is stopped at once.
func (t *transport) startSending(address netip.AddrPort, secure peerTLS, inUse func(Link) bool) (err error) {
	host := strings.TrimSuffix(address.String(), fmt.Sprintf(":%d", address.Port())) // IPv6 keeps its brackets
	config := remote.Configure(host, 0, remote.WithAdvertisedHost(address.String()), remote.WithServerOptions(grpc.Creds(secure)))
	// One envelope to a gRPC message, or a thousand large ones would pass any limit.
	config.EndpointWriterBatchSize = 1
	config.EndpointWriterQueueSize = 16 // only its first size; the default takes 16 MB a peer
	config.MaxRetryCount = 1
	config.DialOptions = []grpc.DialOption{
		grpc.WithTransportCredentials(secure),
		grpc.WithDefaultCallOptions(grpc.ForceCodecV2(plainCodec{})),
		grpc.WithAuthority("lyra"),
		grpc.WithContextDialer(func(ctx context.Context, l string) (net.Conn, error) {
			// An endpoint that connects after it was dropped brings a successor to life, for ever.
			if !inUse(Link(l)) {
				return nil, net.ErrClosed
			}
			_, to, _ := strings.Cut(l, "/")
			return dialerFrom(address.Addr(), handshakeTimeout).DialContext(ctx, "tcp", to)
		}),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingAfter, Timeout: pingAfter}),
		grpc.WithStreamInterceptor(t.openStream),
	}

	defer func() { // Start panics if it cannot listen
		if cause := recover(); cause != nil {
			err = errListen("peer-port", address, fmt.Errorf("%v", cause))
		}
	}()
	t.remote = remote.NewRemote(t.system, config)
	t.remote.Start()
	t.remote.Shutdown(false) // only the server
	return nil
}

// openStream ties a connection to the transport's life, which Proto.Actor does not.
func (t *transport) openStream(
	_ context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, opts ...grpc.CallOption,
) (grpc.ClientStream, error) {
	return open(t.ctx, desc, conn, method, opts...)
}

// close ends every connection at once. The graceful way races with senders, and can wait 10 s.
// Nothing depends on an envelope's arrival.
func (t *transport) close() {
	t.cancel()
	t.server.Stop()
}

// dialerFrom makes connections come from the advertised address, so that
// firewall rules for a cluster can name just those.
func dialerFrom(source netip.Addr, timeout time.Duration) *net.Dialer {
	return &net.Dialer{Timeout: timeout, LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(source, 0))}
}

// errListen explains why a port cannot be opened. It reads the error's text, because both libraries flatten the error.
func errListen(flag string, address netip.AddrPort, err error) error {
	switch {
	case strings.Contains(err.Error(), syscall.EADDRINUSE.Error()):
		return fmt.Errorf("cannot listen on %s: address already in use; stop what has it, or choose another -%s", address, flag)
	case strings.Contains(err.Error(), syscall.EADDRNOTAVAIL.Error()):
		return fmt.Errorf("cannot listen on %s: -advertise must be an address of this host", address)
	}
	return fmt.Errorf("-%s: %w", flag, err)
}

// plainCodec is gRPC's own without its pool, which clears a whole megabyte for
// each message over 32 KiB.
type plainCodec struct{}

func (plainCodec) Name() string { return "proto" }

func (plainCodec) Marshal(v any) (mem.BufferSlice, error) {
	message, _ := v.(proto.Message)
	data, err := proto.Marshal(message)
	return mem.BufferSlice{mem.SliceBuffer(data)}, err
}

func (plainCodec) Unmarshal(data mem.BufferSlice, v any) error {
	message, _ := v.(proto.Message)
	return proto.Unmarshal(data.Materialize(), message)
}
