package agentapi

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"
)

// Endpoint is an agent's address, with the credentials and TLS settings for it.
type Endpoint struct {
	// URL has no credentials and no trailing slash, so it is fit to print.
	URL string
	// Host is the URL's, without the port.
	Host           string
	User, Password string
	// TLS is nil for http.
	TLS *tls.Config
}

// HasLogin reports whether there are credentials to send.
func (e Endpoint) HasLogin() bool { return e.User != "" || e.Password != "" }

// errBadURL is the error for a malformed URL. It does not quote the URL, since any part of it could be a password.
var errBadURL = errors.New("the agent's URL must be like http://HOST:PORT or https://USER:PASSWORD@HOST:PORT, " +
	"with any / ? # or % in the password percent-encoded")

// ParseEndpoint reads a URL, which may hold credentials. caFile, unless empty,
// has the only certificates to trust, and makes https the default scheme.
func ParseEndpoint(rawURL, caFile string) (Endpoint, error) {
	if rawURL = strings.TrimSpace(rawURL); !strings.Contains(rawURL, "://") {
		scheme := "http://"
		if caFile != "" {
			scheme = "https://"
		}
		rawURL = scheme + rawURL
	}
	u, err := url.Parse(rawURL)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" ||
		strings.Contains(u.Path, "@") || strings.ContainsAny(rawURL, "?#") {
		return Endpoint{}, errBadURL
	}
	e := Endpoint{Host: u.Hostname(), User: u.User.Username()}
	e.Password, _ = u.User.Password()
	u.User = nil
	e.URL = strings.TrimRight(u.String(), "/")

	if u.Scheme == "https" {
		e.TLS = &tls.Config{ServerName: e.Host, MinVersion: tls.VersionTLS12}
	}
	if caFile == "" {
		return e, nil
	}
	if e.TLS == nil { // A user who names a CA does not expect a password to be sent unencrypted.
		return Endpoint{}, fmt.Errorf("a CA is given, but %s does not use TLS; write https://, or leave out --ca and LYRA_CA", e.URL)
	}
	pem, err := os.ReadFile(caFile)
	if e.TLS.RootCAs = x509.NewCertPool(); !e.TLS.RootCAs.AppendCertsFromPEM(pem) {
		return Endpoint{}, fmt.Errorf("cannot use the CA: %w", cmp.Or(err, fmt.Errorf("%s holds no PEM certificate", caFile)))
	}
	return e, nil
}
