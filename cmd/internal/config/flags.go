package config

import (
	"errors"
	"flag"
	"fmt"
	"math"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/mailbox/codec"
)

func (c *Config) flags(configPath *string) *flag.FlagSet {
	f := flag.NewFlagSet("lyrad", flag.ContinueOnError)
	f.StringVar(configPath, "config", "", "TOML `file` with any of these flags, and users, namespaces and exchanges")
	f.StringVar(&c.DataDir, "data-dir", "./lyra-data", "`directory` for all that the agent stores")
	f.Var(size(&c.MinFreeDisk, 256<<20, 0, math.MaxInt64), "min-free-disk", "refuse puts when less than this `size` is free")

	f.StringVar(&c.Bind, "bind", "127.0.0.1", "`address` of all client listeners")
	f.Var(port(&c.HTTPPort, 8477), "http-port", "`port` for Vega, mqs, Keuss, the console, /health and /metrics")
	f.Var(port(&c.NativePort, 8475), "port", "`port` for the native protocol")
	f.Var(port(&c.LinePort, 25000), "line-port", "`port` for MQKS")
	f.Var(port(&c.TaskFluxPort, 2622), "taskflux-port", "`port` for TaskFlux")
	f.StringVar(&c.TLSCert, "tls-cert", "", "PEM certificate `file`, for all client listeners")
	f.StringVar(&c.TLSKey, "tls-key", "", "PEM private key `file`")
	f.BoolVar(&c.Insecure, "insecure", false, "allow -bind beyond loopback without users")
	f.Var(webAddress(&c.PublicURL), "public-url", "the `URL` at which a proxy serves the HTTP port, such as https://lyra.example")
	f.Var(choice(&c.VegaDialect, "source", "legacy"), "vega-dialect", "`dialect` of Vega: source, or legacy for clients with a MessagePack codec from before 2018")
	f.Var(choice(&c.MQSDialect, "source", "rust"), "mqs-dialect", "`dialect` of mqs: source, or rust for its released client")
	f.Var(choice(&c.TaskFluxDialect, "source", "dotnet"), "taskflux-dialect", "`dialect` of TaskFlux: source, or dotnet for its released client")

	f.StringVar(&c.Name, "name", "", "the agent's `name` (default the host name)")
	f.StringVar(&c.ClusterKeyFile, "cluster-key-file", "", "`file` with a secret of 16 bytes or more; turns clustering on")
	f.Var(port(&c.ClusterPort, 8476), "cluster-port", "`port` for gossip, TCP and UDP")
	f.Var(port(&c.PeerPort, 8478), "peer-port", "`port` for messages between agents")
	f.Var(duration(&c.ReplaceAfter, 10*time.Minute), "replace-after", "the `time` after which a spare holder gets the copies of a dead one")
	f.StringVar(&c.Advertise, "advertise", "", "`address` at which other agents reach this one (default a private address)")
	f.Func("join", "cluster ports of any agents, as `host:port,...`", func(list string) error {
		c.Join = append(c.Join, strings.Fields(strings.ReplaceAll(list, ",", " "))...)
		return nil
	})
	for _, name := range []string{"consul-token", "routing-prefix"} {
		f.Func(name, "vegad's flag; accepted and ignored", func(string) error {
			c.ConsulFlags = true
			return nil
		})
	}

	c.limitFlags(f)

	f.Var(choice(&c.LogFormat, "text", "json"), "log-format", "`format` of the log: text or json")
	f.TextVar(&c.LogLevel, "log-level", c.LogLevel, "`level` of the log: debug, info, warn or error")
	f.BoolVar(&c.Pprof, "pprof", false, "serve Go's profiles under /debug/pprof/")
	f.Var(count(&c.MetricsMailboxes, 1000, 0), "metrics-mailboxes", "the `number` of mailboxes that get series of their own in /metrics")

	f.BoolVar(&c.Version, "version", false, "print the version and exit")
	f.BoolVar(&c.Health, "health", false, "ask the agent that runs with these settings whether it is healthy, and exit with 0 or 1")
	f.BoolVar(&c.Check, "check", false, "verify the data directory and exit")
	f.StringVar(&c.Restore, "restore", "", "fill an empty data directory from a backup `file` and exit")
	f.StringVar(&c.Salvage, "salvage", "", "fill an empty data directory with what can be read from a damaged `directory`, and exit")
	return f
}

// The largest sizes: all that one request holds must fit in a batch of the store's.
const (
	maxMessageBytes = 256 << 20
	maxHeaderBytes  = 16 << 20
)

func (c *Config) limitFlags(f *flag.FlagSet) {
	l, d := &c.Limits, mailbox.DefaultLimits()
	f.Var(size(&l.MessageBytes, d.MessageBytes, 1, maxMessageBytes), "max-message-bytes", "largest `size` of a body")
	f.Var(size(&l.HeaderBytes, d.HeaderBytes, 1<<10, maxHeaderBytes), "max-header-bytes", "largest `size` of a message's fields and headers")
	f.Var(count(&l.BatchMessages, d.BatchMessages, 1), "max-batch-messages", "largest `number` of messages in one put or take")
	f.Var(count(&l.Mailboxes, d.Mailboxes, 1), "max-mailboxes", "largest `number` of mailboxes")
	f.Var(count(&l.Bindings, d.Bindings, 1), "max-bindings", "largest `number` of bindings")
	f.Var(count(&l.Waiters, d.Waiters, 1), "max-waiters", "largest `number` of waiting takes and consumers")
	f.Var(count(&c.MaxConnections, 10_000, 1), "max-connections", "largest `number` of connections to each port")
	f.Var(count(&c.MaxHops, 17, 1), "max-hops", "largest `number` of exchanges that one message may pass")
	f.Var(duration(&l.RequestTimeout, d.RequestTimeout), "request-timeout", "the `time` that a client has to finish a request it has begun")
}

// value is a flag that is checked as it is set.
type value[T any] struct {
	target *T
	show   func(T) string
	parse  func(string) (T, error)
}

func newValue[T any](target *T, initial T, show func(T) string, parse func(string) (T, error)) flag.Value {
	*target = initial
	return value[T]{target, show, parse}
}

func (v value[T]) String() string {
	if v.target == nil { // package flag asks the zero value
		return ""
	}
	return v.show(*v.target)
}

func (v value[T]) Set(text string) (err error) {
	*v.target, err = v.parse(text)
	return err
}

func number(target *int, initial, low, high int) flag.Value {
	return newValue(target, initial, strconv.Itoa, func(text string) (int, error) {
		if n, err := strconv.Atoi(text); err == nil && n >= low && n <= high {
			return n, nil
		}
		return 0, fmt.Errorf("want a whole number from %d to %d", low, high)
	})
}

func port(target *int, initial int) flag.Value { return number(target, initial, 0, math.MaxUint16) }

func count(target *int, initial, low int) flag.Value {
	return number(target, initial, low, math.MaxInt32)
}

func size[T int | uint64](target *T, initial, low, high T) flag.Value {
	show := func(n T) string { return humanize.IBytes(uint64(n)) }
	return newValue(target, initial, show, func(text string) (T, error) {
		// The library drops commas, and would read 1,5GB as 15GB.
		if n, err := humanize.ParseBytes(text); err == nil && n >= uint64(low) && n <= uint64(high) && !strings.Contains(text, ",") {
			return T(n), nil
		}
		return 0, fmt.Errorf("want a size from %s to %s, as bytes or with a unit such as 16MiB", show(low), show(high))
	})
}

// duration is a positive time. It needs a unit, since a bare 500 could as well be milliseconds.
func duration(target *time.Duration, initial time.Duration) flag.Value {
	return newValue(target, initial, time.Duration.String, func(text string) (time.Duration, error) {
		if d, err := codec.ParseDuration("", text); err == nil && d > 0 && strings.Trim(text, "0123456789.") != "" {
			return d, nil
		}
		return 0, errors.New("want a duration such as 30s, 5m or 1d")
	})
}

// webAddress is the URL of a site, which may have a path. It is nil if it is empty.
func webAddress(target **url.URL) flag.Value {
	show := func(u *url.URL) string {
		if u == nil {
			return ""
		}
		return u.String()
	}
	return newValue(target, nil, show, func(text string) (*url.URL, error) {
		if text == "" {
			return nil, nil
		}
		u, err := url.Parse(text)
		if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil || strings.ContainsAny(text, "?#") {
			return nil, errors.New("want a URL such as https://lyra.example, without a login, a query or a fragment")
		}
		return u, nil
	})
}

// choice is one of some words, and the first by default.
func choice(target *string, options ...string) flag.Value {
	return newValue(target, options[0], strings.Clone, func(text string) (string, error) {
		if slices.Contains(options, text) {
			return text, nil
		}
		return "", fmt.Errorf("want %s", strings.Join(options, " or "))
	})
}
