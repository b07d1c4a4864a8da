package web

import (
	"cmp"
	_ "embed"
	"html"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/lyra-mq/lyra/mailbox"
)

const proxyAdvice = "behind a proxy, start lyrad with -public-url and the address that browsers use"

// guard keeps a web page in the operator's browser away from the agent. It
// covers GET too, because a GET takes messages, which is why
// http.CrossOriginProtection will not do.
func (m *Mux) guard(r *http.Request) error {
	if err := m.checkSite(r); err != nil {
		return err
	}
	if purpose := r.Header["Sec-Purpose"]; len(purpose) > 0 { // an address that is still being typed must take nothing
		return mailbox.ErrForbidden.With("the browser says that this request is only a %.64s", purpose[0])
	}
	if !m.options.AnyHost && !m.isKnownHost(r.Host) {
		return mailbox.ErrForbidden.With("without users, the agent answers only to localhost, not to Host %.255q; %s", r.Host, proxyAdvice)
	}
	return nil
}

// checkSite refuses a request that a page of another site has caused.
func (m *Mux) checkSite(r *http.Request) error {
	if site := r.Header["Sec-Fetch-Site"]; len(site) > 0 {
		if site[0] == "same-origin" || site[0] == "none" {
			return nil
		}
		return mailbox.ErrForbidden.With("the browser says that this request comes from another site")
	}
	// Browsers send that header only to localhost and over TLS.
	for _, name := range [...]string{"Origin", "Referer"} {
		if from := r.Header[name]; len(from) > 0 {
			if u, err := url.Parse(from[0]); err == nil && (strings.EqualFold(u.Host, r.Host) || sameOrigin(u, m.options.PublicURL)) {
				return nil
			}
			return mailbox.ErrForbidden.With("the browser says that this request comes from another site, %.255q; %s", from[0], proxyAdvice)
		}
	}
	return nil
}

var defaultPorts = map[string]string{"http": "80", "https": "443"}

// sameOrigin compares schemes, hosts and ports. public may be nil.
func sameOrigin(u, public *url.URL) bool {
	port := func(u *url.URL) string { return cmp.Or(u.Port(), defaultPorts[u.Scheme]) }
	return public != nil && u.Scheme == public.Scheme && hostName(u.Host) == hostName(public.Host) && port(u) == port(public)
}

// isKnownHost reports whether a Host header names this machine or the public URL.
// It ignores the port, which proxies drop, and passes an empty Host, which no browser sends.
func (m *Mux) isKnownHost(hostPort string) bool {
	host := hostName(hostPort)
	if host == "" || host == "localhost" || strings.HasSuffix(host, ".localhost") {
		return true
	}
	if public := m.options.PublicURL; public != nil && host == hostName(public.Host) {
		return true
	}
	addr, err := netip.ParseAddr(host)
	return err == nil && addr.Unmap().IsLoopback()
}

func hostName(hostPort string) string {
	return strings.TrimSuffix(strings.ToLower((&url.URL{Host: hostPort}).Hostname()), ".")
}

// wantsPage reports whether a browser is about to show the reply to a person.
func wantsPage(r *http.Request) bool {
	first, _, _ := strings.Cut(r.Header.Get("Accept"), ",")
	return MediaType(first) == "text/html"
}

//go:embed refused.html
var refusedPage string

// sendRefusedPage answers the guard's error as a page that loads nothing else.
func (c *Call) sendRefusedPage(err error) error {
	c.Writer.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'")
	page := strings.Replace(refusedPage, "{{cause}}", html.EscapeString(err.Error()), 1)
	return c.Send(http.StatusForbidden, "text/html; charset=utf-8", []byte(page))
}
