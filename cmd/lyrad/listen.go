package main

import (
	"crypto/tls"
	"fmt"
	"net"

	"github.com/lyra-mq/lyra/cmd/internal/listen"
)

func (a *agent) listenOptions() (listen.Options, error) {
	cfg := a.config
	opts := listen.Options{MaxConnections: cfg.MaxConnections, Log: a.log}
	// Resolved once, so that what is checked is what is bound.
	address, err := net.ResolveIPAddr("ip", cfg.Bind)
	if err != nil {
		return opts, fmt.Errorf("-bind: %w", err)
	}
	if opts.Bind = address.String(); !address.IP.IsLoopback() && len(cfg.Users) == 0 && !cfg.Insecure {
		return opts, fmt.Errorf("-bind %q would let anyone on the network in; add users to the -config file, or say -insecure", cfg.Bind)
	}
	if cfg.TLSCert != "" {
		certificate, err := tls.LoadX509KeyPair(cfg.TLSCert, cfg.TLSKey)
		if err != nil {
			return opts, fmt.Errorf("-tls-cert and -tls-key: %w", err)
		}
		opts.TLS = &tls.Config{Certificates: []tls.Certificate{certificate}, MinVersion: tls.VersionTLS12}
	}
	return opts, nil
}

// openPorts opens every port before any is served, so an answer from /health
// means that all are open.
func (a *agent) openPorts(opts listen.Options) (err error) {
	for _, f := range a.allFrontEnds() {
		if f.number == 0 {
			continue
		}
		if f.port, err = listen.Open(opts, f.flag, f.number); err != nil {
			return err
		}
		f.port.Refusal = f.refusal
		a.frontEnds = append(a.frontEnds, f)
	}
	return nil
}

func (a *agent) health() error {
	for _, f := range a.frontEnds {
		if !f.port.Accepting() {
			return fmt.Errorf("the %s port does not accept connections", f.protocol)
		}
	}
	return nil
}
