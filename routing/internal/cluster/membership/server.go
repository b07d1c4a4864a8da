package membership

import (
	"errors"
	"io"
	"math"
	"net"

	"github.com/asynkron/protoactor-go/remote"
	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

// peerServer is the receiving side of Proto.Actor's remote protocol. The library's
// own makes its listener itself, so nothing could bound the connections that it accepts.
type peerServer struct {
	remote.UnimplementedRemotingServer
	// systemID is what the protocol's handshake names this agent by.
	systemID string
	deliver  func(*wrapperspb.BytesValue)
}

// serve runs on a listener until the returned server is stopped.
func (s peerServer) serve(listener net.Listener, secure peerTLS) *grpc.Server {
	server := grpc.NewServer(
		grpc.Creds(secure), grpc.ForceServerCodecV2(plainCodec{}),
		grpc.ConnectionTimeout(handshakeTimeout),
		grpc.MaxRecvMsgSize(math.MaxInt32),
		grpc.StaticStreamWindowSize(flowWindow), grpc.StaticConnWindowSize(flowWindow),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: pingAfter / 2, PermitWithoutStream: true}),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: 3 * pingAfter}),
	)
	remote.RegisterRemotingServer(server, s)
	go func() { _ = server.Serve(limitedListener{listener, secure.handshakes}) }()
	return server
}

// Receive reads one agent's stream. It needs no addresses or type names, since agents send only bytes, and only to the router.
func (s peerServer) Receive(stream remote.Remoting_ReceiveServer) error {
	for {
		message, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if message.GetConnectRequest() != nil {
			welcome := &remote.RemoteMessage_ConnectResponse{ConnectResponse: &remote.ConnectResponse{MemberId: s.systemID}}
			err = stream.Send(&remote.RemoteMessage{MessageType: welcome})
		}
		if err != nil {
			return err
		}
		for _, envelope := range message.GetMessageBatch().GetEnvelopes() {
			data := new(wrapperspb.BytesValue)
			if err := proto.Unmarshal(envelope.GetMessageData(), data); err != nil {
				return err
			}
			s.deliver(data)
		}
	}
}
