package main

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/listen"
	"github.com/lyra-mq/lyra/cmd/internal/quickhttp"
	"github.com/lyra-mq/lyra/httpapi"
)

const httpIdleTimeout = 5 * time.Minute

func (a *agent) serveHTTP(ctx context.Context, port *listen.Port) {
	server := &http.Server{
		Handler: httpapi.New(httpapi.Config{
			Router: a.router, Log: a.log, AnyHost: a.config.Insecure, Health: a.health, Admin: a.adminRoutes(),
			MQSRust: a.config.MQSDialect == "rust", Namespaces: a.config.Namespaces,
		}),
		BaseContext:    func(net.Listener) context.Context { return ctx },
		ConnContext:    httpapi.ConnContext,
		ReadTimeout:    a.config.Limits.RequestTimeout,
		IdleTimeout:    httpIdleTimeout,
		MaxHeaderBytes: 2 * a.config.Limits.HeaderBytes,
		ErrorLog:       slog.NewLogLogger(a.log.Handler(), slog.LevelWarn),
	}
	var listener net.Listener = port
	if a.config.TLSCert == "" { // net/http has more to say than we when a handshake fails
		quick := quickhttp.New(server, "/mailbox/", "/message/", "/messages/", "/q/", "/health")
		listener = quick.Fallback()
		var connections sync.WaitGroup
		connections.Go(func() { port.Serve(ctx, quick.ServeConn) })
		defer connections.Wait()
	}
	go func() { _ = server.Serve(listener) }() // fails only when that is closed
	<-ctx.Done()
	grace, cancel := context.WithTimeout(context.Background(), quickhttp.StopGrace)
	defer cancel()
	if server.Shutdown(grace) != nil {
		_ = server.Close()
	}
}

func httpRefusal() []byte {
	const body = `{"error":"limit reached: the port has as many connections as -max-connections allows"}` + "\n"
	return fmt.Appendf(nil, "HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nRetry-After: 1\r\n"+
		"Content-Type: application/json\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
}
