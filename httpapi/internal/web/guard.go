package web

import (
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/lyra-mq/lyra/mailbox"
)

// guard keeps a web page in the operator's browser away from the agent. It
// covers GET too, because a GET takes messages, which is why
// http.CrossOriginProtection will not do.
func (m *Mux) guard(r *http.Request) error {
	if fromAnotherSite(r) {
		return mailbox.ErrForbidden.With("the browser says that this request comes from another site")
	}
	if purpose := r.Header["Sec-Purpose"]; len(purpose) > 0 { // an address that is still being typed must take nothing
		return mailbox.ErrForbidden.With("the browser says that this request is only a %.64s", purpose[0])
	}
	if !m.anyHost && !isLocal(r.Host) {
		return mailbox.ErrForbidden.With("without users, the agent answers only to localhost, not to Host %.255q", r.Host)
	}
	return nil
}

func fromAnotherSite(r *http.Request) bool {
	if site := r.Header["Sec-Fetch-Site"]; len(site) > 0 {
		return site[0] != "same-origin" && site[0] != "none"
	}
	// Browsers send that header only to localhost and over TLS.
	for _, name := range [...]string{"Origin", "Referer"} {
		if from := r.Header[name]; len(from) > 0 {
			u, err := url.Parse(from[0])
			return err != nil || !strings.EqualFold(u.Host, r.Host)
		}
	}
	return false
}

// isLocal is true of an empty Host, which no browser sends.
func isLocal(hostPort string) bool {
	host := strings.TrimSuffix(strings.ToLower((&url.URL{Host: hostPort}).Hostname()), ".")
	if host == "" || host == "localhost" || strings.HasSuffix(host, ".localhost") {
		return true
	}
	addr, err := netip.ParseAddr(host)
	return err == nil && addr.Unmap().IsLoopback()
}
