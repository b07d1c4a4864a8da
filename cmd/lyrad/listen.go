package main

import (
	"fmt"
	"net"
	"slices"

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
		if a.certificate, err = listen.LoadCertificate(cfg.TLSCert, cfg.TLSKey, a.log); err != nil {
			return opts, fmt.Errorf("-tls-cert and -tls-key: %w", err)
		}
		opts.TLS = a.certificate.Config()
	}
	return opts, nil
}

// openPorts opens every port before any is served, so an answer from /health
// means that all are open.
func (a *agent) openPorts(opts listen.Options) (err error) {
	enabled := slices.DeleteFunc(a.allFrontEnds(), func(f *frontEnd) bool { return f.number == 0 })
	if opts.Budget, err = a.connectionBudget(len(enabled)); err != nil {
		return err
	}
	for _, f := range enabled {
		if f.port, err = listen.Open(opts, f.flag, f.number); err != nil {
			return err
		}
		f.port.Refusal = f.refusal
		a.frontEnds = append(a.frontEnds, f)
	}
	return nil
}
