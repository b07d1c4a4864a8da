package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/lyra-mq/lyra/cmd/internal/config"
)

// health is the agent's answer to GET /health.
func (a *agent) health() error {
	for _, f := range a.frontEnds {
		if !f.port.Accepting() {
			return fmt.Errorf("the %s port does not accept connections", f.protocol)
		}
	}
	return nil
}

const healthTimeout = 5 * time.Second

// askHealth is lyrad -health. It asks the agent that runs with the same settings.
func askHealth(cfg *config.Config) error {
	if cfg.HTTPPort == 0 {
		return errors.New("-health needs the HTTP port, and -http-port is 0")
	}
	host := cfg.Bind
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = "127.0.0.1"
	}
	target := url.URL{Scheme: "http", Host: net.JoinHostPort(host, strconv.Itoa(cfg.HTTPPort)), Path: "/health"}
	if cfg.TLSCert != "" {
		target.Scheme = "https"
	}
	request, err := http.NewRequest(http.MethodGet, target.String(), nil)
	if err != nil {
		return fmt.Errorf("-bind: %w", err)
	}
	request.Host = "localhost" // which passes the guard against browsers, whatever -bind is
	// No secret is sent, and the certificate is for the name that clients use.
	client := http.Client{Timeout: healthTimeout, Transport: &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}}
	reply, err := client.Do(request)
	if err != nil {
		return err
	}
	defer func() { _ = reply.Body.Close() }()
	body, err := io.ReadAll(io.LimitReader(reply.Body, 1<<10))
	if err != nil {
		return err
	}
	if reply.StatusCode != http.StatusOK {
		return fmt.Errorf("%s answered %s: %s", &target, reply.Status, strings.TrimSpace(string(body)))
	}
	fmt.Println(string(body))
	return nil
}
