package main

import (
	"context"
	"net"

	"github.com/lyra-mq/lyra/binproto/native"
	"github.com/lyra-mq/lyra/cmd/internal/listen"
	"github.com/lyra-mq/lyra/lineproto"
)

// frontEnd is the server of one protocol, and its port.
type frontEnd struct {
	protocol string
	flag     string
	number   int
	// refusal is what a client over -max-connections gets.
	refusal []byte
	// serve returns once ctx has ended and the port's clients are answered.
	serve func(ctx context.Context, port *listen.Port)
	port  *listen.Port
}

func (a *agent) allFrontEnds() []*frontEnd {
	nativeServer := native.NewServer(a.router, a.log)
	nativeServer.Dialect = native.Dialect(a.config.VegaDialect)
	return []*frontEnd{
		{protocol: "http", flag: "http-port", number: a.config.HTTPPort, refusal: httpRefusal(), serve: a.serveHTTP},
		{
			protocol: "native", flag: "port", number: a.config.NativePort, refusal: native.Refusal(),
			serve: eachConnection(nativeServer.ServeConn),
		},
		{
			protocol: "line", flag: "line-port", number: a.config.LinePort, refusal: []byte("- error too-many-connections\n"),
			serve: eachConnection(lineproto.NewServer(a.router, a.log).ServeConn),
		},
		a.taskfluxFrontEnd(),
	}
}

func eachConnection(handle func(context.Context, net.Conn)) func(context.Context, *listen.Port) {
	return func(ctx context.Context, port *listen.Port) { port.Serve(ctx, handle) }
}
