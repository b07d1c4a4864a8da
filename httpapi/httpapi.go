// Package httpapi is the agent's HTTP port: the Vega, mqs, Keuss and SQS APIs, the
// console and /health. It imports packages routing, actors and mailbox.
package httpapi

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"net/url"

	"github.com/lyra-mq/lyra/httpapi/internal/console"
	"github.com/lyra-mq/lyra/httpapi/internal/keuss"
	"github.com/lyra-mq/lyra/httpapi/internal/mqs"
	"github.com/lyra-mq/lyra/httpapi/internal/sqs"
	"github.com/lyra-mq/lyra/httpapi/internal/vega"
	"github.com/lyra-mq/lyra/httpapi/internal/web"
	"github.com/lyra-mq/lyra/routing"
)

// Config is what the HTTP port serves. Only Router is required.
type Config struct {
	Router *routing.Router
	Log    *slog.Logger
	// AnyHost answers to any Host header though there are no users. Otherwise
	// only local names pass, which stops DNS rebinding.
	AnyHost bool
	// PublicURL, unless nil, is the address at which browsers reach the agent
	// through a proxy. Its origin counts as the agent's own, and its host passes
	// as a Host header. The URLs of SQS queues begin with it.
	PublicURL *url.URL
	// VegaLegacy writes timestamps in MessagePack as Vega's clients from before
	// 2018 read them.
	VegaLegacy bool
	// MQSRust makes the mqs API answer as its released Rust client expects.
	MQSRust bool
	// Namespaces are the only ones that the Keuss API has. If empty, it has any.
	Namespaces []string
	// Health, unless nil, says why the agent is not healthy.
	Health func() error
	// Admin is further handlers by path, for administrators' GET requests.
	// A path that ends in a slash covers all below it.
	Admin map[string]http.Handler
}

// New returns the handler for the HTTP port. A request's context should end
// when the agent stops, so that waiting polls are answered.
func New(config Config) http.Handler {
	mux := web.NewMux(config.Router, web.Options{Log: config.Log, AnyHost: config.AnyHost, PublicURL: config.PublicURL})
	mux.HandleOpen(http.MethodGet, "/health", health(config.Health))
	mux.HandleOpen(http.MethodHead, "/health", health(config.Health))
	for path, handler := range config.Admin {
		mux.HandleAdmin(path, handler)
	}
	console.Register(mux)
	vega.Register(mux, config.VegaLegacy)
	mqs.Register(mux, config.MQSRust)
	keuss.Register(mux, config.Namespaces)
	sqs.Register(mux, sqs.Config{Router: config.Router, Log: config.Log, PublicURL: config.PublicURL})
	return mux
}

// ConnContext is for the http.Server's field of that name. Without it, a Keuss pop
// can lose its message to a client that has hung up, and a redrive outlasts a stop.
func ConnContext(ctx context.Context, conn net.Conn) context.Context {
	return web.WithConnection(ctx, conn)
}

// health serves /health. Its body is "green", which mqs's client looks for.
func health(check func() error) web.Handler {
	return func(c *web.Call) error {
		if check != nil {
			if err := check(); err != nil {
				return web.WithStatus(http.StatusServiceUnavailable, err)
			}
		}
		return c.Send(http.StatusOK, "text/plain; charset=utf-8", []byte("green"))
	}
}
