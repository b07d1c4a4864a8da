package main

import (
	"context"
	"io"
	"os"
	"strings"

	"github.com/lyra-mq/lyra/cmd/internal/config"
)

// reloadOn reloads at each signal, until ctx ends.
func (a *agent) reloadOn(ctx context.Context, signals <-chan os.Signal) {
	for {
		select {
		case <-signals:
			a.reload()
		case <-ctx.Done():
			return
		}
	}
}

// reload reads the settings again, and applies the users and the certificate.
// Each stays as it is if the new one is bad, and does not hold up the other.
func (a *agent) reload() {
	next, err := config.Load(os.Args[1:], os.Getenv, io.Discard)
	if err == nil {
		if changed := a.config.NeedsRestart(next); len(changed) > 0 {
			a.log.Warn("some settings have changed that need a restart", "settings", strings.Join(changed, ","))
		}
		err = a.users.Reload(next.Users)
	}
	if err != nil {
		a.log.Error("cannot reload the users; the old ones stay in use", "error", err)
	} else {
		a.log.Info("reloaded the users", "users", len(next.Users))
	}

	if a.certificate == nil {
		return
	}
	if next == nil || next.TLSCert == "" {
		err = a.certificate.Reload(a.certificate.Files())
	} else {
		err = a.certificate.Reload(next.TLSCert, next.TLSKey)
	}
	if err != nil {
		a.log.Error("cannot reload the certificate; the old one stays in use", "error", err)
	} else {
		a.log.Info("reloaded the certificate")
	}
}
