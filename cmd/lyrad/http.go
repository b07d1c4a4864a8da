package main

import (
	"context"
	"log"
	"net"
	"net/http"
	"strings"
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
			MQSRust: a.config.MQSDialect == "rust", VegaLegacy: a.config.VegaDialect == "legacy",
			Namespaces: a.config.Namespaces, PublicURL: a.config.PublicURL,
		}),
		BaseContext:    func(net.Listener) context.Context { return ctx },
		ConnContext:    httpapi.ConnContext,
		ReadTimeout:    a.config.Limits.RequestTimeout,
		IdleTimeout:    httpIdleTimeout,
		MaxHeaderBytes: 2 * a.config.Limits.HeaderBytes,
		ErrorLog:       log.New(httpErrorLog{port}, "", 0),
	}
	quick := quickhttp.New(server, "/mailbox/", "/message/", "/messages/", "/q/", "/health", "/", "/123456789012/")
	var connections sync.WaitGroup
	connections.Go(func() { port.Serve(ctx, quick.ServeConn) })
	defer connections.Wait()
	go func() { _ = server.Serve(quick.Fallback()) }() // fails only when that is closed
	<-ctx.Done()
	grace, cancel := context.WithTimeout(context.Background(), quickhttp.StopGrace)
	defer cancel()
	if server.Shutdown(grace) != nil {
		_ = server.Close()
	}
}

// httpErrorLog bounds the rate of the HTTP server's own lines, which clients can cause.
type httpErrorLog struct{ port *listen.Port }

func (l httpErrorLog) Write(line []byte) (int, error) {
	text, message := strings.TrimSpace(string(line)), "the HTTP server reported an error"
	if strings.HasPrefix(text, "TLS handshake") { // these are common, and must not crowd out a panic
		message = "a TLS handshake failed"
	}
	l.port.Warn(message, "error", text)
	return len(line), nil
}

func httpRefusal() []byte {
	const cause = "limit reached: the port has as many connections as -max-connections and the limit on open files allow"
	return quickhttp.ErrorReply(http.StatusServiceUnavailable, cause, "Retry-After: 1")
}
